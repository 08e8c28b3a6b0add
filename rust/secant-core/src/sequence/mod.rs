//! Floating-point solves with all that surrounds the loop: building preconditioners, planning, and
//! what one solve of a sequence leaves to the next. A single solve is a sequence of one.

mod deflation;
mod harvest;
mod recycling;
mod starts;

use std::time::Instant;

pub use recycling::Recycle;
use recycling::Recycling;
use starts::Starts;

use crate::auto::{Auto, Digest, Factoring, Signature, affordable, block_iteration_cost, iteration_cost};
use crate::engine::{self, Method, Observer, Outcome, Problem, Stopping};
use crate::kernels::{Budget, Space, Vector};
use crate::operator::{LayoutShelf, Operator, Stored};
use crate::precond::{self, Metric};
use crate::rules::Context;
use crate::{Error, Result, Status};

/// A preconditioner that is built from a matrix, for floats only.
pub enum Recipe {
    /// Jacobi where `A` is stored, and a factor once that pays.
    Auto,
    Ichol {
        shift: f64,
    },
    /// Of another matrix, or else of `A`.
    Cholesky(Option<Stored<f64>>),
    Nystrom {
        rank: usize,
    },
}

pub struct Session {
    pub budget: Budget,
    /// `None` for a single solve.
    recycle: Option<Recycle>,
    memory: Recollection,
    in_background: bool,
    may_factor: bool,
    /// Notes and products of the set-up, which the first solve reports.
    setup: (Option<String>, usize),
}

/// What is remembered of earlier matrices of one size.
#[derive(Default)]
struct Recollection {
    size: usize,
    signature: Option<Signature>,
    layouts: LayoutShelf,
    built: Option<(Digest, Metric<f64>)>,
    factoring: Factoring,
    starts: Starts,
    recycling: Recycling,
}

impl Session {
    pub fn single(budget: Budget) -> Self {
        Self {
            budget,
            recycle: None,
            memory: Recollection::default(),
            in_background: false,
            may_factor: false,
            setup: (None, 0),
        }
    }

    pub fn sequence(recycle: Recycle, in_background: bool) -> Self {
        Self { recycle: Some(recycle), in_background, ..Self::single(Budget::new(0, true)) }
    }

    pub fn forget(&mut self) {
        self.memory = Recollection::default();
    }

    /// Turns to a new matrix, and builds its preconditioner if there is a recipe.
    pub fn meet(
        &mut self,
        space: &Space,
        operator: &dyn Operator<f64>,
        recipe: Option<Recipe>,
    ) -> Result<Option<Metric<f64>>> {
        let matrix = operator.stored();
        if self.memory.size != space.len() || (self.memory.signature.is_some() && matrix.is_none()) {
            self.memory = Recollection { size: space.len(), ..Recollection::default() };
        }
        (self.may_factor, self.setup) = (matches!(recipe, Some(Recipe::Auto)) && matrix.is_some(), (None, 0));
        let (memory, has_room) = (&mut self.memory, space.budget.available() > 8 * 16 * space.len());
        memory.signature = matrix
            .as_ref()
            .filter(|_| self.recycle.is_some() && has_room)
            .map(|matrix| Signature::of(space, matrix))
            .transpose()?;
        if let Some(signature) = &memory.signature {
            operator.share_layouts(&memory.layouts, signature.digest.pattern);
        }
        if let Some(matrix) = matrix.as_ref().filter(|_| self.may_factor) {
            if memory.signature.is_none() {
                memory.factoring = Factoring::default();
            }
            memory.factoring.in_background = self.in_background;
            memory.factoring.meet(space, matrix, memory.signature.clone())?;
        }
        recipe.map(|recipe| Metric::or_halting(self.build(space, operator, recipe))).transpose()
    }

    fn build(&mut self, space: &Space, operator: &dyn Operator<f64>, recipe: Recipe) -> Result<Metric<f64>> {
        let (own, memory) = (operator.stored(), &mut self.memory);
        if let Recipe::Auto = recipe {
            return own.map_or(Ok(Metric::identity()), |matrix| precond::jacobi(space, &matrix));
        }
        let digest = match &recipe {
            Recipe::Cholesky(Some(other)) if self.recycle.is_some() => Some(Digest::of(other)),
            _ => memory.signature.as_ref().map(|signature| signature.digest),
        };
        memory.built.take_if(|(known, _)| Some(*known) != digest);
        if let Some((_, metric)) = &memory.built {
            return Ok(metric.clone());
        }
        let entries = |name: &str| own.clone().ok_or_else(|| needs_entries(name));
        let metric = match recipe {
            Recipe::Cholesky(Some(other)) => precond::cholesky(space, &other, false, &mut memory.factoring.analysis)?,
            Recipe::Ichol { shift } => {
                let (metric, used) = precond::ichol(space, &entries("ichol")?, shift)?;
                self.setup.0 =
                    (used > shift).then(|| format!("ichol broke down, so {used} times the diagonal was added for it"));
                metric
            }
            Recipe::Nystrom { rank } => {
                self.setup.1 = rank;
                precond::nystrom(space, operator, rank)?
            }
            _ => precond::cholesky(space, &entries("cholesky")?, true, &mut memory.factoring.analysis)?,
        };
        memory.built = digest.map(|digest| (digest, metric.clone()));
        Ok(metric)
    }

    /// Whether `columns` right-hand sides should advance together, rather than one by one.
    pub fn prefers_block(&self, context: &Context<f64>, columns: usize) -> bool {
        let (space, metric) = (&context.space, &context.metric);
        let Some(operator) = context.operator.as_deref().filter(|operator| operator.has_block_product()) else {
            return false;
        };
        let (n, width) = (space.len() as f64, columns.next_multiple_of(8) as f64);
        let fits = space.budget.available() as f64 > 8.0 * n * (4.0 * width + 16.0);
        let is_plain = (metric.is_identity() || metric.diagonal().is_some()) && !self.memory.factoring.has_factor();
        if !(fits && is_plain && columns > 1) || matches!(self.recycle, Some(Recycle::Vectors(1..))) {
            return false;
        }
        operator.tune(space, 4 * width as usize + 16);
        operator.stored().is_none()
            || block_iteration_cost(space, operator, width) < columns as f64 * iteration_cost(space, operator)
    }

    /// `waiting` more right-hand sides follow for this matrix. With `chooses_rule` the rule is plain CG.
    pub fn solve(
        &mut self,
        mut context: Context<f64>,
        (method, chooses_rule): (Method<f64>, bool),
        (problem, waiting): (Problem<f64>, usize),
        stopping: &Stopping<f64>,
        observer: &mut dyn Observer<f64>,
    ) -> Result<Outcome<f64>> {
        let (note, products) = std::mem::take(&mut self.setup);
        note.into_iter().for_each(|note| context.note(note));
        context.count_products(products);
        let (memory, space, b) = (&mut self.memory, context.space.clone(), problem.b);
        let (is_fresh, began) = (problem.past.is_empty(), Instant::now());

        let (mut start, mut cycle): (Option<Vector<f64>>, _) = (None, None);
        if let Some(recycle) = self.recycle.filter(|_| is_fresh && stopping.maxiter > 0) {
            if problem.x0.is_none() {
                let goal = stopping.atol.max(stopping.rtol * space.dot(b, b)?.sqrt());
                start = affordable(memory.starts.guess(&context, b, goal))?.flatten();
                start.iter().for_each(|_| context.note("started from earlier solutions"));
            }
            if !(context.metric.is_direct() || memory.factoring.has_factor()) {
                cycle = affordable(memory.recycling.begin(&mut context, recycle, memory.signature.as_ref()))?.flatten();
            }
            if let Some(modes) = cycle.as_ref().and_then(|cycle| cycle.modes.as_ref()) {
                let corrected = deflation::corrected_start(&space, modes, b, start.as_deref().or(problem.x0));
                start = affordable(corrected)?.flatten().or(start);
            }
        }

        memory.factoring.begin_column(waiting);
        let chooses_rule = chooses_rule && is_fresh;
        let plans = chooses_rule || self.may_factor;
        let mut auto = Auto::new(chooses_rule, self.may_factor.then_some(&mut memory.factoring));
        let method = Method { rule: method.rule, policy: method.policy, planner: plans.then_some(&mut auto) };
        let problem = Problem { b, x0: start.as_deref().or(problem.x0), past: problem.past };
        let outcome = engine::solve(context, method, problem, stopping, observer)?;

        let iterations = outcome.history.len() - 1;
        if let Some(operator) = outcome.context.operator.as_deref().filter(|_| self.may_factor && is_fresh) {
            memory.factoring.count(&outcome.context, operator, iterations);
        }
        if self.recycle.is_some() && outcome.status == Status::Converged {
            match cycle {
                Some(cycle) => drop(affordable(memory.recycling.end(&space, cycle, memory.signature.clone()))?),
                None => {
                    memory.recycling.measured =
                        Some((iterations, began.elapsed().as_nanos() as f64 / iterations.max(1) as f64))
                }
            }
            affordable(memory.starts.record(&space, &outcome.x, b))?;
        }
        Ok(outcome)
    }
}

pub fn needs_entries(preconditioner: &str) -> Error {
    Error::Invalid(format!("M={preconditioner:?} needs the entries of A, which an operator does not show"))
}
