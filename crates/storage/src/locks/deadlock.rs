//! Finds cycles of waits, for locks and for places in line, and breaks them.

use std::ops::ControlFlow;

use foldhash::HashSet;

use super::queue::{LockerId, Queue, Rank};
use super::state::{Space, State};
use super::wait::Verdict;

impl State {
    pub(super) fn break_deadlocks(&mut self) {
        while let Some(suspect) = self.suspects.pop() {
            while let Some(mut cycle) = self.cycle_through(suspect) {
                if cycle.iter().any(|&owner| self.promote_upgrade(owner)) {
                    continue;
                }
                let youngest = (0..cycle.len()).max_by_key(|at| cycle[*at]).unwrap_or(0);
                cycle.rotate_left(youngest);
                self.end_waits(cycle[0], &Verdict::Deadlock(cycle.clone()));
            }
        }
    }

    /// Each of the owner's places in line.
    fn places_of(&self, owner: LockerId) -> impl Iterator<Item = (Space, &Queue, usize)> {
        let waits = self.owners.get(&owner).into_iter().flat_map(|o| &o.waits);
        waits.filter_map(|(space, signal)| {
            let queue = self.queues.get(space)?;
            Some((*space, queue, queue.position_of(signal)?))
        })
    }

    /// Moves an upgrade that the owner waits for to the front, if there is one.
    fn promote_upgrade(&mut self, owner: LockerId) -> bool {
        let upgrade = (self.places_of(owner))
            .find(|(_, queue, at)| queue.waiters[*at].rank == Rank::Upgrade)
            .map(|(space, _, at)| (space, at));
        let Some((space, at)) = upgrade else {
            return false;
        };
        let queue = self.queues.entry(space).or_default();
        let mut waiter = queue.waiters.remove(at);
        waiter.rank = Rank::First;
        queue.line_up(waiter);
        self.suspects.push(owner);
        self.serve(space);
        true
    }

    fn blockers_of(&self, owner: LockerId) -> Vec<LockerId> {
        let mut blockers = Vec::new();
        for (_, queue, at) in self.places_of(owner) {
            let _ = queue.blockers(at, |blocker| {
                blockers.push(blocker);
                ControlFlow::Continue(())
            });
        }
        blockers
    }

    /// The shortest cycle of waits that includes `start`. A longer one could take in a locker
    /// that merely stands in line, and ending its wait would free nobody.
    fn cycle_through(&self, start: LockerId) -> Option<Vec<LockerId>> {
        let mut seen = HashSet::default();
        let mut reached = vec![(start, 0)];
        let mut next = 0;
        while let Some(&(waiter, _)) = reached.get(next) {
            for blocker in self.blockers_of(waiter) {
                if blocker == start {
                    let back = |at: &usize| (*at > 0).then(|| reached[*at].1);
                    let path = std::iter::successors(Some(next), back);
                    let mut cycle: Vec<_> = path.map(|at| reached[at].0).collect();
                    cycle.reverse();
                    return Some(cycle);
                }
                if seen.insert(blocker) {
                    reached.push((blocker, next));
                }
            }
            next += 1;
        }
        None
    }
}
