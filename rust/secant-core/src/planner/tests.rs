//! The planner's decisions, on recorded costs and rates of convergence. Nothing is solved.

use std::sync::Arc;

use super::Choice;
use crate::engine::Progress;
use crate::operator::{Description, Fingerprint, Symmetry, dense_operator};
use crate::precond::{Built, Demand, Entry, Estimate, Input, Method, Origin, Preconditioner, Settings};
use crate::runtime::{Budget, Space};
use crate::{Error, Result};

/// Costs are in iterations with Jacobi.
struct Recorded {
    name: &'static str,
    estimate: Estimate,
    fits: bool,
    is_built: bool,
}

fn recorded(name: &'static str, set_up: f64, solve: f64, fits: bool) -> Box<dyn Method> {
    Box::new(Recorded { name, estimate: Estimate { set_up, solve }, fits, is_built: false })
}

const FACTOR: Entry =
    Entry { name: "", noun: "factor", spans_ranks: false, new: || recorded("factor", 400.0, 10.0, true) };
const TOO_LARGE: Entry = Entry { new: || recorded("factor", 400.0, 10.0, false), ..FACTOR };
const CYCLE: Entry = Entry { new: || recorded("cycle", 50.0, 80.0, true), ..FACTOR };

impl Recorded {
    fn built(&self, origin: Origin) -> Built {
        let new = Built::new(self.name, Preconditioner::identity());
        Built { origin, set_up: self.estimate.set_up, application: 4.0, patience: 3, ..new }
    }
}

impl Method for Recorded {
    fn estimate(&mut self, _: Input, _: &Demand) -> Result<Option<Estimate>> {
        Ok(Some(self.estimate))
    }

    fn build(&mut self, _: Input, _: &Demand) -> Result<Option<Built>> {
        self.is_built = self.fits;
        if self.fits { Ok(Some(self.built(Origin::New))) } else { Err(Error::Memory { needed: 2, limit: Some(1) }) }
    }

    fn refresh(&mut self, _: Input, _: &Fingerprint, _: Option<Built>) -> Result<Option<Built>> {
        Ok(self.is_built.then(|| self.built(Origin::Lagged)))
    }
}

fn with_input<R>(is_named: bool, body: impl FnOnce(Input) -> R) -> R {
    let space = Space::new(1, 1, Budget::unlimited());
    let description = Description { name: "A", complex: false, transposed: false, single: false };
    let matrix = dense_operator(&space, Arc::new(vec![1.0]), Symmetry::Require, description).unwrap();
    body(Input::new(&space, &*matrix, &Settings { is_named, ..Settings::default() }))
}

/// Plays a run that needs `length` iterations, until something is built. Returns its name, and when.
fn play(choice: &mut Choice, length: usize, waiting: usize) -> Option<(&'static str, usize)> {
    let history: Vec<f64> = (0..length).map(|k| 1e-8f64.powf(k as f64 / length as f64)).collect();
    choice.begin_column(waiting);
    for k in 0..length {
        let progress = Progress {
            history: &history[..=k],
            goal: 1e-8,
            since: 0,
            wants_iterates: false,
            cg_step: None,
            lanczos: &Default::default(),
            problem: (&[], 0.0),
        };
        if k >= choice.next_review()
            && let Some((built, _)) = with_input(false, |input| choice.review(input, 1.0, &progress)).unwrap()
            && built.origin == Origin::New
        {
            return Some((built.name, k));
        }
    }
    choice.end_column(1.0, length);
    None
}

fn next_matrix(choice: &mut Choice) {
    let fingerprint = |input: Input| Fingerprint::of(input.space, &input.matrix.stored().unwrap()).unwrap();
    with_input(false, |input| choice.next_matrix(input, &fingerprint(input))).unwrap();
}

#[test]
fn a_short_run_pays_for_nothing() {
    assert_eq!(play(&mut Choice::among([FACTOR, CYCLE]), 120, 0), None);
}

#[test]
fn a_long_run_changes_once_its_forecast_covers_the_cost() {
    assert!(matches!(play(&mut Choice::among([FACTOR]), 5_000, 0), Some(("factor", 23..30))));
}

#[test]
fn the_cheapest_for_all_the_columns_wins() {
    assert_eq!(play(&mut Choice::among([FACTOR, CYCLE]), 300, 0), Some(("cycle", 8)));
    assert_eq!(play(&mut Choice::among([FACTOR, CYCLE]), 300, 20), Some(("factor", 8)));
}

#[test]
fn a_method_that_does_not_fit_gives_way_unless_it_is_named() {
    assert_eq!(play(&mut Choice::among([TOO_LARGE, CYCLE]), 300, 20), Some(("cycle", 8)));
    let named = with_input(true, |input| Choice::among([TOO_LARGE]).require(input, 1.0));
    assert!(matches!(named, Err(Error::Memory { .. })));
}

#[test]
fn a_sequence_pays_for_what_no_single_solve_would_and_renews_it_when_stale() {
    let mut choice = Choice::among([FACTOR]);
    let mut solve = |length| {
        next_matrix(&mut choice);
        play(&mut choice, length, 0)
    };
    assert_eq!([120; 4].map(&mut solve), [None, None, None, Some(("factor", 0))]);
    // With the factor an iteration costs 5, so the mean cost of a matrix falls until these rise above it.
    assert_eq!([10, 20, 30, 45, 1].map(solve), [None, None, None, None, Some(("factor", 0))]);
}

#[test]
fn a_named_method_is_built_at_once_and_then_lagged_until_it_is_stale() {
    let mut choice = Choice::among([FACTOR]);
    let origins = [1, 10, 20, 30, 45, 1].map(|length| {
        next_matrix(&mut choice);
        let origin = with_input(true, |input| choice.require(input, 1.0)).unwrap().origin;
        choice.begin_column(0);
        choice.end_column(1.0, length);
        origin
    });
    assert_eq!(origins.map(|origin| origin == Origin::New), [true, false, false, false, false, true]);
}
