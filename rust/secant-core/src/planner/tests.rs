//! The planner's decisions, on recorded costs and rates of convergence. Nothing is solved.

use std::sync::Arc;

use super::candidates::{Built, Candidate, Quote, Subject};
use super::ledger::Outlook;
use super::{Choice, Fingerprint};
use crate::engine::Progress;
use crate::operator::Stored;
use crate::precond::multigrid::NearNullSpace;
use crate::precond::{Assembled, Preconditioner};
use crate::runtime::{Budget, Space};
use crate::{Error, Result};

/// Costs are in iterations with Jacobi.
#[derive(Clone, Copy)]
struct Recorded {
    name: &'static str,
    quote: Quote,
    fits: bool,
    is_built: bool,
}

const fn recorded(name: &'static str, set_up: f64, solve: f64) -> Recorded {
    Recorded { name, quote: Quote { set_up, solve }, fits: true, is_built: false }
}

const FACTOR: Recorded = recorded("factor", 400.0, 10.0);
const CYCLE: Recorded = recorded("cycle", 50.0, 80.0);

impl Recorded {
    fn built(&self) -> Built {
        let (name, set_up) = (self.name, self.quote.set_up);
        Built {
            name,
            preconditioner: Preconditioner::identity(),
            set_up,
            application: 4.0,
            patience: 3,
            note: String::new(),
        }
    }
}

impl Candidate for Recorded {
    fn quote(&mut self, _: Subject, _: &Outlook) -> Result<Option<Quote>> {
        Ok(Some(self.quote))
    }

    fn build(&mut self, _: Subject, _: &Outlook) -> Result<Option<Built>> {
        self.is_built = self.fits;
        if self.fits { Ok(Some(self.built())) } else { Err(Error::Memory { needed: 2, limit: Some(1) }) }
    }

    fn carry(&mut self, _: Subject, _: &Fingerprint) -> Result<Option<Built>> {
        Ok(self.is_built.then(|| self.built()))
    }
}

fn among(candidates: &[Recorded]) -> Choice {
    Choice::among(candidates.iter().map(|&candidate| Box::new(candidate) as Box<dyn Candidate>).collect(), false)
}

fn placeholder() -> (Space, Assembled<'static>) {
    (
        Space::new(1, 1, Budget::unlimited()),
        Assembled { matrix: Stored::Dense(Arc::new(vec![1.0])), off_diagonal: None, null_space: None },
    )
}

/// Plays a run that needs `length` iterations, until something is built. Returns its name, and when.
fn play(choice: &mut Choice, length: usize, waiting: usize) -> Option<(&'static str, usize)> {
    let (space, matrix) = placeholder();
    let history: Vec<f64> = (0..length).map(|k| 1e-8f64.powf(k as f64 / length as f64)).collect();
    choice.begin_column(waiting);
    for k in 0..length {
        let progress = Progress {
            history: &history[..=k],
            goal: 1e-8,
            since: 0,
            is_followed: false,
            cg_step: None,
            lanczos: &Default::default(),
            problem: (&[], 0.0),
        };
        if k >= choice.next_review()
            && let Some(built) = choice
                .review(
                    Subject {
                        space: &space,
                        entries: &matrix,
                        near_null_space: &NearNullSpace::Unknown,
                        trial: &|_| Ok(true),
                    },
                    1.0,
                    &progress,
                )
                .unwrap()
            && built.note.is_empty()
        {
            return Some((built.name, k));
        }
    }
    choice.end_column(1.0, length);
    None
}

fn next_matrix(choice: &mut Choice) {
    let (space, matrix) = placeholder();
    choice.carry(&space, &matrix, &Fingerprint::of(&space, &matrix.matrix).unwrap()).unwrap();
}

#[test]
fn a_short_run_pays_for_nothing() {
    assert_eq!(play(&mut among(&[FACTOR, CYCLE]), 120, 0), None);
}

#[test]
fn a_long_run_changes_once_its_forecast_covers_the_cost() {
    let (name, when) = play(&mut among(&[FACTOR]), 5_000, 0).unwrap();
    assert!(name == "factor" && (23..30).contains(&when), "{when}");
}

#[test]
fn the_cheapest_for_all_the_columns_wins() {
    assert_eq!(play(&mut among(&[FACTOR, CYCLE]), 300, 0), Some(("cycle", 8)));
    assert_eq!(play(&mut among(&[FACTOR, CYCLE]), 300, 20), Some(("factor", 8)));
}

#[test]
fn a_candidate_that_does_not_fit_gives_way() {
    assert_eq!(play(&mut among(&[Recorded { fits: false, ..FACTOR }, CYCLE]), 300, 20), Some(("cycle", 8)));
}

#[test]
fn a_sequence_pays_for_what_no_single_solve_would_and_renews_it_when_worn() {
    let mut choice = among(&[FACTOR]);
    let mut solve = |length| {
        next_matrix(&mut choice);
        play(&mut choice, length, 0)
    };
    assert_eq!([120; 4].map(&mut solve), [None, None, None, Some(("factor", 0))]);
    // With the factor an iteration costs 5, so the mean cost of a matrix falls until these rise above it.
    assert_eq!([10, 20, 30, 45, 1].map(solve), [None, None, None, None, Some(("factor", 0))]);
}
