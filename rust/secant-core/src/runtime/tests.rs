//! The pool, the sweeps and the arrays, beside what one thread and a `Vec` would do.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use super::disjoint::Disjoint;
use super::pool::{MAX_PARTS, Pool, SpinOnce};
use super::{Budget, Space, Vector, cores, zeroed};
use crate::Error;

const SIZES: [usize; 7] = [0, 1, 31, 1152, 1153, 2001, 20_011];

fn spaces() -> impl Iterator<Item = Space> {
    SIZES
        .into_iter()
        .flat_map(|n| [1, 2, 3, 9].map(|threads| Space::new(n, threads, Budget::unlimited()).for_work(usize::MAX)))
}

/// The parts write plain memory that the caller then reads, so a missing fence or an early return would show.
fn run_and_check(count: usize, round: usize) {
    let mut slots = vec![0; count];
    let shared = Disjoint::new(&mut slots);
    // SAFETY: each part runs once, which is what the test is to show.
    Pool::current().run(count, &|i: usize| unsafe { shared.write(i..i + 1)[0] += round + i }, Some(&|_| 1));
    assert!(slots.into_iter().eq(round..round + count));
}

#[test]
fn the_pool_runs_each_part_once() {
    for round in 1..300 {
        run_and_check([1, 2, 3, 7][round % 4], round);
    }
    run_and_check(MAX_PARTS + 5, 1);
}

#[test]
fn callers_that_find_the_pool_busy_work_alone() {
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| (1..100).for_each(|round| run_and_check(4, round)));
        }
    });
    Pool::current().run(3, &|round: usize| run_and_check(2, round + 1), None);
}

#[test]
fn a_panic_in_any_part_reaches_the_caller_and_leaves_the_pool_whole() {
    for faulty in 0..3 {
        assert!(
            catch_unwind(AssertUnwindSafe(|| Pool::current().run(3, &|i: usize| assert_ne!(i, faulty), None))).is_err()
        );
        run_and_check(3, 1);
    }
}

#[test]
fn a_shared_job_is_done_once_in_each_round_and_before_anyone_goes_on() {
    let (once, done) = (SpinOnce::default(), AtomicUsize::new(0));
    for round in 1..50 {
        let part = |_: usize| {
            once.ensure(round, || done.store(done.load(Relaxed) + 1, Relaxed));
            assert_eq!(done.load(Relaxed), round as usize);
        };
        Pool::current().run(4, &part, None);
    }
}

#[test]
fn sweeps_visit_each_row_once_and_sum_in_one_order() {
    for space in spaces() {
        let (n, term) = (space.len(), |i: usize| 1.0 / (1 + i) as f64);
        let (mut first, mut second, mut third) = (vec![0.0; n], vec![0.0; n], vec![0.0; n]);
        let [sum] = space.local_sweep_with(&mut first, [&mut second], |rows, first, [second]| {
            for (at, i) in rows.clone().enumerate() {
                (first[at], second[at]) = (first[at] + i as f64, second[at] - i as f64);
            }
            [rows.map(term).sum::<f64>()]
        });
        space.each_part(|row| row * row, &mut third, &|rows, out| {
            out.iter_mut().zip(rows).for_each(|(out, i)| *out += i as f64)
        });
        assert!((0..n).all(|i| [first[i], -second[i], third[i]] == [i as f64; 3]));
        let by_chunks = space.each_chunk(0..space.chunks()).map(|rows| rows.map(term).sum::<f64>());
        assert_eq!(sum, by_chunks.fold(0.0, |total, sum| total + sum));
    }
}

#[test]
fn dynamic_scheduling_takes_every_item_and_stops_at_an_error() {
    for space in spaces() {
        let n = space.len();
        assert!(space.tabulate(n, |i| 3 * i).unwrap().iter().copied().eq((0..n).map(|i| 3 * i)));
        assert!(space.map((0..n % 100).collect(), |i| i + 1).into_iter().eq(1..=n % 100));
        let failing =
            space.parallel_for(0..n, |i| if i == n / 2 { Err(Error::Invalid(String::new())) } else { Ok(()) });
        assert_eq!(matches!(failing, Err(Error::Invalid(_))), n > 0);
    }
}

#[test]
fn a_range_outside_a_disjoint_slice_is_refused() {
    let mut values = [1, 2, 3];
    let mut shared = Disjoint::new(&mut values);
    assert_eq!(shared.whole(), [1, 2, 3]);
    // SAFETY: nothing else uses the slice.
    unsafe {
        assert!(shared.read(3..3).is_empty());
        assert!(catch_unwind(AssertUnwindSafe(|| shared.read(1..4).len())).is_err());
        assert!(catch_unwind(AssertUnwindSafe(|| shared.write(1..4).len())).is_err());
    }
}

fn check_vectors<T: Clone + PartialEq + Send + 'static>(value: T, other: T) {
    // On the heap, from the workspace, and on pages of their own. The last length gets huge pages.
    for budget in [Budget::unlimited(), Budget::new(1 << 30, true), Budget::unlimited().transient()] {
        for len in [0, 1, 7, 7, 511, 8193, 70_001, 70_001, 600_001] {
            let mut vector = Vector::filled(&budget, len, value.clone()).unwrap();
            assert!(vector.len() == len && vector.iter().all(|entry| *entry == value));
            let kept = vector.clone();
            vector.fill(other.clone());
            assert!(kept.iter().all(|entry| *entry == value), "a write copies while another handle lives");
            let (place, mut last) = (kept.as_ptr(), kept);
            last.fill(other.clone());
            assert!(last.as_ptr() == place && last[..] == vector[..], "the only handle writes in place");
        }
        assert_eq!(budget.used(), 0);
    }
}

#[test]
fn vectors_of_any_element_are_filled_copied_on_write_and_given_back() {
    check_vectors(0.0f64, 1.0);
    check_vectors(-0.0f32, 2.0);
    check_vectors(0u16, 3);
    check_vectors(0u8, 4);
    check_vectors(None, Some(Box::new(5u8)));
}

#[test]
fn memory_that_cannot_be_had_is_an_error() {
    assert!(matches!(zeroed::<f64>(usize::MAX / 4), Err(Error::Memory { limit: None, .. })));
    assert!(matches!(Vector::filled(&Budget::new(79, false), 10, 0.0), Err(Error::Memory { limit: Some(79), .. })));
    assert!(zeroed::<u32>(0).unwrap().is_empty() && zeroed::<u32>(9).unwrap() == [0; 9]);
}

#[test]
fn the_cores_are_those_that_the_standard_library_counts() {
    let pretended = std::env::var("SECANT_CORES").ok().map(|count| count.parse().unwrap());
    assert_eq!(cores(), pretended.unwrap_or(std::thread::available_parallelism().unwrap().get()).min(MAX_PARTS));
}
