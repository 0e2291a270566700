use std::pin::Pin;
use std::sync::atomic::AtomicUsize;
use std::task::{Context, Poll, Wake, Waker};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use super::*;
use crate::{Error, TreeId};

const IS: LockMode = LockMode::INTENTION_SHARED;
const IX: LockMode = LockMode::INTENTION_EXCLUSIVE;
const S: LockMode = LockMode::SHARED;
const SIX: LockMode = LockMode::SHARED_INTENTION_EXCLUSIVE;
const X: LockMode = LockMode::EXCLUSIVE;

const ID: TableId = TableId(1);
const TABLE: LockTarget = LockTarget::Table(ID);

fn row(id: u64) -> LockTarget<'static> {
    LockTarget::Row(ID, RowId(id))
}

fn key(key: &str) -> LockTarget<'_> {
    LockTarget::Key(ID, TreeId(2), key.as_bytes())
}

fn keys<'a>(low: &'a str, high: Option<&'a str>) -> LockTarget<'a> {
    LockTarget::Keys(ID, TreeId(2), low.as_bytes(), high.map(str::as_bytes))
}

/// Oldest first.
fn lockers_escalating_after<const N: usize>(limit: usize) -> (Arc<Locks>, [Locker; N]) {
    let locks = Arc::new(Locks::new(limit));
    let lockers = std::array::from_fn(|_| locks.locker());
    (locks, lockers)
}

fn lockers<const N: usize>() -> [Locker; N] {
    lockers_escalating_after(usize::MAX).1
}

#[track_caller]
fn take(locker: &Locker, target: LockTarget, mode: LockMode) {
    assert!(locker.try_lock(target, mode));
}

fn verdict(wait: &mut LockWait) -> Poll<Result<()>> {
    Pin::new(wait).poll(&mut Context::from_waker(Waker::noop()))
}

fn is_waiting(wait: &mut LockWait) -> bool {
    verdict(wait).is_pending()
}

fn is_granted(wait: &mut LockWait) -> bool {
    matches!(verdict(wait), Poll::Ready(Ok(())))
}

#[track_caller]
fn wait(locker: &Locker, target: LockTarget, mode: LockMode) -> LockWait {
    let mut wait = locker.request(target, mode).unwrap();
    assert!(is_waiting(&mut wait));
    wait
}

#[track_caller]
fn assert_victim(wait: &mut LockWait, expected: &[&Locker]) {
    let Poll::Ready(Err(Error::Deadlock { cycle })) = verdict(wait) else {
        panic!("it is not the victim");
    };
    assert_eq!(cycle, Vec::from_iter(expected.iter().map(|l| l.id())));
}

#[test]
fn modes_conflict_as_in_the_textbook() {
    let compatible: [(LockMode, &[LockMode]); 5] = [
        (IS, &[IS, IX, S, SIX]),
        (IX, &[IS, IX]),
        (S, &[IS, S]),
        (SIX, &[IS]),
        (X, &[]),
    ];
    for (held, allowed) in compatible {
        for wanted in [IS, IX, S, SIX, X] {
            let [holder, other] = lockers();
            take(&holder, TABLE, held);
            assert_eq!(other.try_lock(TABLE, wanted), allowed.contains(&wanted));
        }
    }
}

#[test]
fn a_part_announces_itself_on_the_whole() {
    let [writer, reader, other] = lockers();
    take(&reader, row(1), S);
    assert!(reader.holds(ID, IS) && !reader.holds(ID, IX));
    assert!(!other.try_lock(TABLE, X));
    other.end();

    take(&writer, row(2), X);
    assert!(!reader.try_lock(TABLE, S) && !reader.try_lock(LockTarget::Database, S));
    take(&reader, LockTarget::Row(TableId(9), RowId(2)), S);
    take(&writer, TABLE, S);
    assert!(writer.holds(ID, SIX) && !writer.holds(ID, X));
}

#[test]
fn sharing_the_database_keeps_out_writers_only() {
    let [checker, other] = lockers();
    take(&checker, LockTarget::Database, S);
    for target in [TABLE, row(1), key("a"), LockTarget::Name("a")] {
        assert!(other.try_lock(target, S) && !other.try_lock(target, X));
    }
}

#[test]
fn a_range_conflicts_with_what_it_overlaps() {
    let probes = [
        (key("a"), false),
        (key("b"), true),
        (key("czz"), true),
        (key("d"), false),
        (keys("a", Some("b")), false),
        (keys("a", Some("b\0")), true),
        (keys("", None), true),
        (keys("bb", Some("c")), true),
        (keys("c", None), true),
        (keys("d", None), false),
        (keys("c", Some("c")), false),
        (keys("c", Some("a")), false),
        (LockTarget::Key(ID, TreeId(3), b"c"), false),
    ];
    let range = keys("b", Some("d"));
    for (probe, overlaps) in probes {
        for (first, second) in [(range, probe), (probe, range)] {
            let [holder, other] = lockers();
            take(&holder, first, S);
            take(&other, second, S);
            assert_eq!(other.try_lock(second, X), !overlaps, "{probe:?}");
        }
    }
}

#[test]
fn requests_are_served_in_order_and_readers_together() {
    let [holder, writer, first, second, last] = lockers();
    take(&holder, row(1), S);
    let line = [(&writer, X), (&first, S), (&second, S), (&last, X)];
    let mut waits = line.map(|(locker, mode)| wait(locker, row(1), mode));
    take(&last, row(2), X);
    for (ending, served) in [(&holder, 1), (&writer, 3), (&first, 3), (&second, 4)] {
        ending.end();
        assert!(waits[..served].iter_mut().all(is_granted));
        assert!(waits[served..].iter_mut().all(is_waiting));
    }
}

#[test]
fn an_upgrade_passes_those_who_wait_for_its_locker() {
    let [upgrader, reader, writer] = lockers();
    take(&upgrader, row(1), S);
    take(&reader, row(1), S);
    let mut writing = wait(&writer, row(1), X);
    let mut upgrading = wait(&upgrader, row(1), X);
    reader.end();
    assert!(is_granted(&mut upgrading) && is_waiting(&mut writing));
    upgrader.end();
    assert!(is_granted(&mut writing));
}

#[test]
fn a_writer_goes_on_within_a_range_that_waits_for_it() {
    let [writer, scanner, other] = lockers();
    take(&writer, key("b"), X);
    let mut scanning = wait(&scanner, keys("a", None), S);
    take(&writer, key("c"), X);
    assert!(!other.try_lock(key("d"), X) && is_waiting(&mut scanning));
    writer.end();
    assert!(is_granted(&mut scanning));
}

#[test]
fn readers_that_turn_into_writers_do_not_starve_a_scan() {
    let [writer, scanner, late] = lockers();
    take(&writer, row(1), X);
    let mut scanning = wait(&scanner, TABLE, S);
    take(&late, row(2), S);
    let mut writing = wait(&late, row(2), X);
    writer.end();
    assert!(is_granted(&mut scanning) && is_waiting(&mut writing));
}

#[test]
fn an_upgrade_goes_first_rather_than_deadlock_in_line() {
    let [writer, scanner, late] = lockers();
    take(&writer, row(1), X);
    let mut scanning = wait(&scanner, TABLE, S);
    take(&late, row(2), S);
    let mut upgrading = wait(&late, row(2), X);
    let mut writing = wait(&writer, row(2), X);
    assert!(is_granted(&mut upgrading) && is_waiting(&mut scanning));
    take(&late, row(2), X);
    late.end();
    assert!(is_granted(&mut writing));
}

#[test]
fn the_youngest_is_the_victim_whoever_closes_the_cycle() {
    for closer in 0..3 {
        let lockers: [Locker; 3] = lockers();
        (0..3).for_each(|at| take(&lockers[at], row(at as u64), X));
        let mut waits = [None, None, None];
        for at in [1, 2, 3].map(|step| (closer + step) % 3) {
            waits[at] = lockers[at].request(row((at as u64 + 1) % 3), X);
        }
        let [mut first, mut second, mut third] = waits.map(Option::unwrap);
        assert_victim(&mut third, &[&lockers[2], &lockers[0], &lockers[1]]);
        // The victim keeps its locks until it has rolled back.
        assert!(is_waiting(&mut second));
        lockers[2].end();
        assert!(is_granted(&mut second) && is_waiting(&mut first));
    }
}

#[test]
fn two_upgrades_deadlock_and_spare_a_bystander() {
    let [older, younger, bystander] = lockers();
    take(&older, row(1), S);
    take(&younger, row(1), S);
    let mut standing = wait(&bystander, row(1), X);
    let mut losing = wait(&younger, row(1), X);
    let mut winning = wait(&older, row(1), X);
    assert_victim(&mut losing, &[&younger, &older]);
    younger.end();
    assert!(is_granted(&mut winning) && is_waiting(&mut standing));
}

#[test]
fn a_cycle_through_a_place_in_line_is_a_deadlock() {
    let [first, second, third] = lockers();
    take(&first, row(1), S);
    take(&third, row(2), X);
    let mut writing = wait(&second, row(1), X);
    let mut reading = wait(&third, row(1), S);
    let mut closing = wait(&first, row(2), S);
    assert_victim(&mut reading, &[&third, &second, &first]);
    third.end();
    assert!(is_granted(&mut closing) && is_waiting(&mut writing));
}

#[test]
fn a_grant_to_a_locker_that_waits_in_another_thread_can_close_a_cycle() {
    let [parallel, scanner, writer, blocked] = lockers();
    take(&writer, key("z"), X);
    take(&scanner, row(1), X);
    take(&parallel, key("b"), S);
    let mut scanning = wait(&scanner, keys("c", None), S);
    let _blocked = wait(&blocked, key("b"), X);
    let mut elsewhere = wait(&parallel, row(1), X);
    take(&parallel, keys("a", Some("d")), X);
    assert_victim(&mut scanning, &[&scanner, &parallel]);
    scanner.end();
    assert!(is_granted(&mut elsewhere));
}

#[test]
fn a_wait_that_is_dropped_lets_the_next_one_through() {
    let (locks, [holder, writer, reader]) = lockers_escalating_after(usize::MAX);
    take(&holder, row(1), S);
    let writing = wait(&writer, row(1), X);
    let mut reading = wait(&reader, row(1), S);
    let waiting = || {
        let locks = locks.list().into_iter();
        let waiting = locks.filter(|lock| !lock.blocked_by.is_empty());
        Vec::from_iter(waiting.map(|lock| (lock.locker, lock.blocked_by)))
    };
    assert_eq!(waiting(), [(2, vec![1]), (3, vec![2])]);
    drop(writing);
    assert!(is_granted(&mut reading) && waiting().is_empty());
    take(&writer, row(2), X);
}

#[test]
fn every_end_of_a_wait_wakes_its_task() {
    #[derive(Default)]
    struct Wakes(AtomicUsize);
    impl Wake for Wakes {
        fn wake(self: Arc<Self>) {
            self.0.fetch_add(1, Relaxed);
        }
    }
    for ending in 0..3 {
        let (locks, [holder, waiter]) = lockers_escalating_after(usize::MAX);
        take(&holder, TABLE, X);
        let (mut wait, wakes) = (wait(&waiter, row(1), S), Arc::<Wakes>::default());
        let waker = Waker::from(wakes.clone());
        let _ = Pin::new(&mut wait).poll(&mut Context::from_waker(&waker));
        match ending {
            0 => drop(holder),
            1 => waiter.end(),
            _ => locks.close(),
        }
        assert_eq!(wakes.0.load(Relaxed), 1);
        for outcome in [wait.block(), waiter.lock(row(1), S)] {
            assert!(matches!(
                (ending, outcome),
                (0, Ok(())) | (1, Err(Error::TransactionEnded)) | (2, Err(Error::Closed))
            ));
        }
    }
}

#[test]
fn a_task_is_woken_with_the_locks_free_to_use() {
    struct Probe(Arc<Locks>, AtomicUsize);
    impl Wake for Probe {
        fn wake(self: Arc<Self>) {
            let is_free = !self.0.state.is_locked();
            self.1.fetch_add(is_free.into(), Relaxed);
        }
    }
    let (locks, [holder, waiter]) = lockers_escalating_after(usize::MAX);
    take(&holder, TABLE, X);
    let (mut wait, probe) = (wait(&waiter, TABLE, S), Arc::new(Probe(locks, 0.into())));
    let _ = Pin::new(&mut wait).poll(&mut Context::from_waker(&probe.clone().into()));
    drop(holder);
    assert_eq!(probe.1.load(Relaxed), 1);
}

#[test]
fn many_locks_become_one_on_the_table() {
    for mode in [S, X] {
        let (locks, [locker, other]) = lockers_escalating_after(10);
        (0..9).for_each(|id| take(&locker, row(id), mode));
        assert!(!locker.holds(ID, mode));
        (9..1000).for_each(|id| take(&locker, row(id), mode));
        assert!(locker.holds(ID, mode) && locks.list().len() <= 2);
        assert_eq!(other.try_lock(row(0), S), mode == S);
        assert!(!other.try_lock(row(0), X));
    }
}

#[test]
fn an_intention_lock_on_the_table_stands_for_none_on_a_row() {
    for mode in [IS, IX] {
        for limit in [3, usize::MAX] {
            let (_, [locker, other]) = lockers_escalating_after(limit);
            (0..5).for_each(|id| take(&locker, row(id), mode));
            assert!((0..5).all(|id| !other.try_lock(row(id), X)));
        }
    }
}

#[test]
fn escalation_waits_only_when_long_overdue() {
    let (locks, [locker, other]) = lockers_escalating_after(10);
    take(&other, row(1000), X);
    (0..79).for_each(|id| take(&locker, row(id), S));
    let mut escalating = wait(&locker, row(79), S);
    other.end();
    assert!(is_granted(&mut escalating));
    assert_eq!(locks.list().len(), 1);
    // The count starts over, so one write does not take the whole table.
    take(&locker, row(0), X);
    assert!(locker.holds(ID, SIX) && !locker.holds(ID, X));
}

/// The keys that a lock stands for, of those that the random test uses.
fn keys_of(lock: &LockInfo) -> Vec<u8> {
    match &lock.subject {
        LockSubject::Key(_, _, key) => key.clone(),
        LockSubject::Keys(_, _, low, Some(high)) => (low[0]..high[0]).collect(),
        LockSubject::Table(_) => vec![u8::MAX],
        _ => Vec::new(),
    }
}

#[test]
fn random_requests_never_share_a_conflict_or_get_stuck() {
    for seed in 0..300 {
        let mut rng = SmallRng::seed_from_u64(seed);
        let limit = [3, 70, usize::MAX][seed as usize % 3];
        let (locks, lockers) = lockers_escalating_after::<6>(limit);
        let mut waits: Vec<(usize, LockWait)> = Vec::new();
        for _ in 0..60 {
            let (at, mode) = (rng.random_range(0..6), [S, S, X][rng.random_range(0..3)]);
            let (low, high) = ([rng.random_range(0..8)], [rng.random_range(0..9)]);
            let target = match rng.random_range(0..12) {
                0 => TABLE,
                1..4 => LockTarget::Keys(ID, TreeId(2), &low, Some(&high)),
                _ => LockTarget::Key(ID, TreeId(2), &low),
            };
            waits.extend(lockers[at].request(target, mode).map(|wait| (at, wait)));
            // Giving up one wait can end any other, so that comes first.
            waits.retain(|_| rng.random_bool(0.95));
            waits.retain_mut(|(_, wait)| is_waiting(wait));

            let listed = locks.list();
            let held = Vec::from_iter(listed.iter().filter(|lock| lock.blocked_by.is_empty()));
            assert_eq!(listed.len() - held.len(), waits.len(), "seed {seed}");
            for (one, other) in held.iter().flat_map(|a| held.iter().map(move |b| (a, b))) {
                let clashes = one.locker != other.locker
                    && one.mode.conflicts_with(other.mode)
                    && keys_of(one).iter().any(|key| keys_of(other).contains(key));
                assert!(!clashes, "seed {seed}: {one:?} {other:?}");
            }
        }
        // Unless a cycle went unnoticed, somebody can always finish.
        let mut open = Vec::from_iter(0..6);
        while !open.is_empty() {
            waits.retain_mut(|(_, wait)| is_waiting(wait));
            let is_free = |at: &usize| waits.iter().all(|(owner, _)| owner != at);
            let free = open.iter().position(is_free);
            lockers[open.remove(free.unwrap_or_else(|| panic!("seed {seed}")))].end();
        }
        let state = locks.state.lock();
        assert!(state.queues.is_empty() && state.owners.is_empty());
    }
}
