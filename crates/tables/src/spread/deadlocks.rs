//! Finds cycles of waits that pass through several nodes. Each node finds its own at once.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use plaitdb_storage::LockInfo;

use super::Cluster;
use super::protocol::Request;

/// For each transaction, those for which it waits.
type Waits = BTreeMap<u64, BTreeSet<u64>>;

impl Cluster {
    /// The waits are not all from one moment, but a lock is kept until its transaction ends. So a
    /// cycle among them is real unless one of its members has given up meanwhile.
    pub(super) async fn break_deadlocks(self: &Arc<Self>) {
        let theirs = self
            .ask_each::<Vec<LockInfo>>(Request::Locks { only_wanted: true })
            .await;
        let mut waits = Waits::new();
        for lock in theirs
            .into_iter()
            .flatten()
            .flatten()
            .chain(self.store.wanted_locks())
        {
            waits
                .entry(lock.locker)
                .or_default()
                .extend(lock.blocked_by);
        }
        while let Some(cycle) = find_cycle(&waits) {
            waits.remove(&cycle[0]);
            for link in (0..self.network.count()).filter_map(|worker| self.network.link(worker)) {
                self.tell(&*link, &Request::BreakDeadlock(cycle.clone()));
            }
            self.store.break_deadlock(cycle[0], cycle);
        }
    }
}

/// It begins with its youngest member.
fn find_cycle(waits: &Waits) -> Option<Vec<u64>> {
    let mut cleared = BTreeSet::new();
    for start in waits.keys() {
        let mut path = vec![*start];
        while let Some(last) = path.last().copied() {
            let Some(next) = waits
                .get(&last)
                .into_iter()
                .flatten()
                .find(|next| !cleared.contains(*next))
            else {
                cleared.extend(path.pop());
                continue;
            };
            if let Some(first) = path.iter().position(|member| member == next) {
                let mut cycle = path.split_off(first);
                let youngest = (0..cycle.len()).max_by_key(|member| cycle[*member])?;
                cycle.rotate_left(youngest);
                return Some(cycle);
            }
            path.push(*next);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn cycle_in(edges: &[(u64, u64)]) -> Option<Vec<u64>> {
        let mut waits = Waits::new();
        for (waiter, holder) in edges {
            waits.entry(*waiter).or_default().insert(*holder);
        }
        find_cycle(&waits)
    }

    #[test]
    fn paths_that_meet_are_no_cycle() {
        assert_eq!(cycle_in(&[(1, 2), (1, 3), (2, 4), (3, 4), (4, 5)]), None);
    }

    #[test]
    fn a_cycle_leaves_out_those_who_only_wait_for_it() {
        assert_eq!(
            cycle_in(&[(1, 2), (9, 2), (2, 3), (2, 4), (4, 7), (7, 5), (5, 2)]),
            Some(vec![7, 5, 2, 4])
        );
    }
}
