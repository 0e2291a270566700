//! Chooses what to evict: a CLOCK with a probation queue in front.
//!
//! A newcomer joins the clock only if it is used again during probation, or comes back soon after
//! failing it. A large scan uses everything once, so it displaces only other newcomers.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::Key;

/// What the pool found when it tried to evict an entry.
pub(super) enum Verdict {
    Evicted,
    /// Used since the hand last passed.
    Used,
    /// Cannot go now.
    Busy,
    /// Could go once written.
    Dirty,
}

#[derive(Default)]
struct Queue {
    entries: VecDeque<(Key, usize)>,
    bytes: usize,
}

impl Queue {
    fn push(&mut self, key: Key, bytes: usize) {
        self.entries.push_back((key, bytes));
        self.bytes += bytes;
    }

    fn pop(&mut self) -> Option<(Key, usize)> {
        let (key, bytes) = self.entries.pop_front()?;
        self.bytes -= bytes;
        Some((key, bytes))
    }

    fn retain(&mut self, keep: &mut impl FnMut(Key) -> bool) {
        self.entries.retain(|(key, _)| keep(*key));
        self.bytes = self.entries.iter().map(|(_, bytes)| bytes).sum();
    }
}

pub(super) struct Clock {
    budget_bytes: usize,
    probation: Queue,
    main: Queue,
    /// The latest to fail probation, as many as would fill the budget.
    history: Queue,
    in_history: HashSet<Key>,
}

impl Clock {
    /// The most uses that an entry is credited with.
    pub(super) const MAX_USES: u8 = 3;

    pub(super) fn new(budget_bytes: usize) -> Self {
        Self {
            budget_bytes,
            probation: Queue::default(),
            main: Queue::default(),
            history: Queue::default(),
            in_history: HashSet::default(),
        }
    }

    pub(super) fn bytes(&self) -> usize {
        self.probation.bytes + self.main.bytes
    }

    pub(super) fn admit(&mut self, key: Key, bytes: usize) {
        if self.in_history.remove(&key) {
            self.main.push(key, bytes);
        } else {
            self.probation.push(key, bytes);
        }
    }

    pub(super) fn retain(&mut self, mut keep: impl FnMut(Key) -> bool) {
        self.probation.retain(&mut keep);
        self.main.retain(&mut keep);
    }

    /// Offers entries to `evict` until the budget holds or nothing more can go. Stops early at a
    /// dirty entry, and returns it along with up to `lookahead` of each queue's next candidates.
    pub(super) fn sweep(
        &mut self,
        lookahead: usize,
        mut evict: impl FnMut(Key) -> Verdict,
    ) -> Vec<Key> {
        let mut probation_steps = self.probation.entries.len();
        let mut main_steps =
            (self.main.entries.len() + probation_steps) * (usize::from(Self::MAX_USES) + 1);
        while self.bytes() > self.budget_bytes {
            let main_is_open = main_steps > 0 && !self.main.entries.is_empty();
            let on_probation = probation_steps > 0
                && (self.probation.bytes > self.budget_bytes / 4 || !main_is_open);
            let (queue, other, steps) = match on_probation {
                true => (&mut self.probation, &mut self.main, &mut probation_steps),
                false if main_is_open => (&mut self.main, &mut self.probation, &mut main_steps),
                false => break,
            };
            *steps -= 1;
            let Some(&(key, bytes)) = queue.entries.front() else {
                break;
            };
            let verdict = evict(key);
            if let Verdict::Dirty = verdict {
                let next = queue.entries.iter().take(lookahead);
                let others = other.entries.iter().take(lookahead);
                return next.chain(others).map(|(key, _)| *key).collect();
            }
            queue.pop();
            match verdict {
                Verdict::Evicted if on_probation => self.remember(key, bytes),
                Verdict::Evicted => {}
                Verdict::Used => self.main.push(key, bytes),
                Verdict::Busy | Verdict::Dirty => queue.push(key, bytes),
            }
        }
        Vec::new()
    }

    fn remember(&mut self, key: Key, bytes: usize) {
        self.history.push(key, bytes);
        self.in_history.insert(key);
        while self.history.bytes > self.budget_bytes
            && let Some((oldest, _)) = self.history.pop()
        {
            self.in_history.remove(&oldest);
        }
    }
}
