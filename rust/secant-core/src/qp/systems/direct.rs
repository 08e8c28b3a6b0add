//! The systems by a factor, which has larger proximal terms than they have, and so needs no pivoting.
//!
//! Where `H` is an operator, or too large to factor, its diagonal stands in for it, and CG does the rest.

use std::sync::Arc;

use super::assembly::assemble;
use super::krylov::{Shifted, random};
use super::normal::Normal;
use super::{Convexity, NEGATIVE, ROUGH, Report, Systems};
use crate::factor::{Analysis, Factor, FactorOptions, Part, Structure};
use crate::operator::Stored;
use crate::qp::problem::norm;
use crate::qp::{Problem, certificates};
use crate::runtime::{Space, Vector};
use crate::{Error, Result, Status};

/// The right-hand sides that the choice of an ordering counts on.
const SOLVES: f64 = 50.0;
/// The factor's `ρ` and `δ`, without equalities and with them. Their product must stay near the rounding error.
const PROXIMAL: [[f64; 2]; 2] = [[1e-13, 0.0], [1e-9, 1e-8]];
/// They grow by this while the pivots have the wrong signs, up to the second for `ρ`.
const GROWTH: f64 = 10.0;
const MOST_PROXIMAL: f64 = 1e-2;
/// The system's proximal terms over the factor's.
const SHARE: f64 = 1e-4;
/// `H + CᵀC/δ` is definite for a small `δ` if the problem is convex, but rounding errors grow as `1/δ`. So the test
/// takes each of these pairs in turn.
const CONVEXITY_TESTS: [[f64; 2]; 2] = [[0.0, 1e-5], [1e-6, 1e-9]];
/// A dense matrix with these many rows is factored in float32, for as long as its pivots stay above the second.
const LEAST_SINGLE: (usize, f64) = (400, 1e-4);
/// CG's tolerance lies between these.
const CG_TOLERANCES: [f64; 2] = [1e-10, 1e-6];

enum Form {
    Augmented(Stored<f64>),
    Normal(Normal),
}

impl Form {
    fn matrix(&self) -> Stored<f64> {
        match self {
            Self::Augmented(matrix) => matrix.clone(),
            Self::Normal(normal) => Stored::Sparse(normal.matrix.clone()),
        }
    }
}

pub struct Direct<'a> {
    problem: &'a Problem<'a>,
    form: Form,
    /// That of the matrix that is factored.
    space: Space,
    /// The matrix holds `H`, and not only its diagonal.
    is_whole: bool,
    tries_single: bool,
    structure: Arc<Structure>,
    proximal: [f64; 2],
    factor: Option<Factor>,
    shift: Vector<f64>,
    /// Once they are needed: all that the system adds to the diagonal, and one over the root of each row's size.
    system: Option<[Vector<f64>; 2]>,
    notes: Vec<String>,
}

impl<'a> Direct<'a> {
    pub fn new(problem: &'a Problem<'a>, ignores_options: bool) -> Result<Self> {
        let mut direct = match Self::of(problem, problem.h.stored()) {
            Err(Error::Memory { .. }) if problem.m > 0 => Self::of(problem, None)?,
            other => other?,
        };
        direct
            .notes
            .extend(ignores_options.then(|| "with bounds and equalities, rule, step and M are not used".into()));
        Ok(direct)
    }

    fn of(problem: &'a Problem<'a>, h: Option<Stored<f64>>) -> Result<Self> {
        let Problem { n, m, whole, .. } = problem;
        let is_diagonal = |h: &Stored<f64>| {
            (0..*n).all(|i| h.rows(*n).row(i).pairs().all(|(j, value)| value == 0.0 || (j == i && value > 0.0)))
        };
        let normal = if *m > 0 && h.as_ref().is_none_or(is_diagonal) { Normal::new(problem)? } else { None };
        let (form, space) = match normal {
            Some(normal) => (Form::Normal(normal), whole.with_len(*m)),
            None => (Form::Augmented(assemble(&whole.budget, h.as_ref(), problem.constraints())?), whole.clone()),
        };
        let matrix = form.matrix();
        let structure = Analysis::ensure(&mut None, &space, matrix.factor_rows(), SOLVES)?.structure(&space)?;
        drop(whole.budget.lease(8 * (structure.entries + super::WORKING_VECTORS * whole.len()))?);
        let tries_single = matches!(matrix, Stored::Dense(_)) && *n >= LEAST_SINGLE.0;
        let (proximal, (factor, shift, system, notes)) = (PROXIMAL[usize::from(*m > 0)], Default::default());
        Ok(Self {
            problem,
            form,
            space,
            is_whole: h.is_some(),
            tries_single,
            structure,
            proximal,
            factor,
            shift,
            system,
            notes,
        })
    }

    /// Returns whether the factor has a positive pivot for each variable, and a negative one for each equality.
    fn factor(&mut self, [rho, delta]: [f64; 2], single: bool) -> Result<bool> {
        let (Problem { n, m, whole, .. }, shift, w) = (self.problem, &self.shift[..], &self.problem.weights[..]);
        (self.factor, self.system) = (None, None);
        let own = if self.is_whole { &self.problem.diagonal[..] } else { w };
        let diagonal =
            whole.tabulate(n + m, |i| if i < *n { own[i] + shift[i] + rho * w[i] } else { -delta * w[i] })?;
        let (diagonal, negatives) = match &mut self.form {
            Form::Normal(normal) => (normal.set(self.problem, &diagonal)?, 0),
            Form::Augmented(_) => (diagonal, *m),
        };
        if diagonal.iter().all(|&entry| entry > 0.0 || (negatives > 0 && entry < 0.0)) {
            let options = FactorOptions {
                single,
                least_pivot: if single { LEAST_SINGLE.1 } else { 0.0 },
                is_signed: negatives > 0,
                shift: 0.0,
            };
            let factor =
                Factor::new(&self.space, &self.structure, self.form.matrix().factor_rows(), &diagonal, options)?;
            self.factor = factor.ok().filter(|factor| factor.negative_pivots() == negatives);
        }
        Ok(self.factor.is_some())
    }

    fn substitute(&self, right: &[f64]) -> Result<Vector<f64>> {
        let factor = self.factor.as_ref().expect("`set` comes first");
        let by_factor = |b: &[f64], x: &mut [f64]| factor.solve::<1>(&self.space, Part::Whole, (1, 0), b, x);
        if let Form::Normal(normal) = &self.form {
            return normal.solve(self.problem, right, by_factor);
        }
        let mut x = self.space.zeros()?;
        by_factor(right, &mut x).map(|()| x)
    }

    fn system(&mut self) -> Result<[Vector<f64>; 2]> {
        if let Some(system) = &self.system {
            return Ok(system.clone());
        }
        let (Problem { n, whole, single, .. }, shift, w) = (self.problem, &self.shift[..], &self.problem.weights[..]);
        let [rho, delta] = self.proximal.map(|term| if *single || !self.is_whole { term } else { SHARE * term });
        let added = whole.tabulate(w.len(), |i| if i < *n { shift[i] + rho * w[i] } else { -delta * w[i] })?;
        let scales = whole.tabulate(w.len(), |i| (w[i] + if i < *n { shift[i] } else { 0.0 }).sqrt().recip())?;
        Ok(self.system.insert([added, scales]).clone())
    }
}

impl Systems for Direct<'_> {
    fn check_convexity(&mut self) -> Result<Convexity> {
        let problem = self.problem;

        self.shift = problem.proximal_shift(|_| 0.0)?;
        if !self.is_whole {
            self.set(&self.shift.clone())?;
            return Shifted { problem, added: &self.system()?[0] }.probe(&|v| self.substitute(v));
        }
        let tests = CONVEXITY_TESTS.map(|[rho, delta]| [rho.max(NEGATIVE[usize::from(problem.single)]), delta]);
        if !(self.factor(tests[0], false)? || (problem.m > 0 && self.factor(tests[1], false)?)) {
            return Err(certificates::not_convex());
        }
        let (right, roots) = (random(problem)?, &problem.roots[..]);
        let x = self.substitute(&right)?;
        let least = problem.whole.dot(&x, &right)? / norm((0..problem.n).map(|i| x[i] * roots[i])).powi(2);
        Ok(if problem.m == 0 { Convexity::of(least) } else { Convexity::Weak })
    }

    fn set(&mut self, shift: &Vector<f64>) -> Result<()> {
        self.shift = shift.clone();
        while !self.factor(self.proximal, self.tries_single)? {
            if !std::mem::take(&mut self.tries_single) {
                self.proximal = self.proximal.map(|term| GROWTH * term);
            }
            if self.proximal[0] > MOST_PROXIMAL {
                return Err(Status::Breakdown
                    .because("a Newton system has no factor. Scale the problem, or tighten its bounds"));
            }
        }
        Ok(())
    }

    fn solve(&mut self, right: &[f64], tolerance: f64) -> Result<Vector<f64>> {
        if self.is_whole && !self.tries_single && tolerance >= ROUGH {
            return self.substitute(right);
        }
        let [added, scales] = self.system()?;
        let (system, factor) = (Shifted { problem: self.problem, added: &added }, |v: &[f64]| self.substitute(v));
        if !self.is_whole {
            let (tolerance, most) = (tolerance.clamp(CG_TOLERANCES[0], CG_TOLERANCES[1]), 10 * self.problem.n + 100);
            return Ok(system.conjugate(&factor, right, tolerance, most)?.0);
        }
        let (x, has_converged) = system.refine(&factor, &scales, right, tolerance)?;
        if !has_converged && std::mem::take(&mut self.tries_single) {
            self.set(&self.shift.clone())?;
            return self.solve(right, tolerance);
        }
        Ok(x)
    }

    fn is_direct(&self) -> bool {
        self.is_whole
    }

    fn report(&self) -> Report {
        (if self.is_whole { ["none", "cholesky"] } else { ["cg", "jacobi"] }.map(Some), self.notes.clone())
    }
}
