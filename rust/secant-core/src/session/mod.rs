//! One matrix of floats with all its columns: its preconditioner, and the planner around the loop.

mod sequence;
mod singular;

pub use sequence::Recycle;
use sequence::Sequence;

use crate::Result;
use crate::engine::{self, HeadStart, Method, Observer, Outcome, Problem, Stopping};
use crate::operator::Operator;
use crate::planner::{self, Auto, Choice, iteration_cost};
use crate::precond::multigrid::NearNullSpace;
use crate::precond::{Assembled, Preconditioner, Recipe, SetUp};
use crate::rules::Context;
use crate::runtime::{Budget, Space};

pub struct Session {
    pub budget: Budget,
    /// What earlier matrices have left; `None` for a single solve.
    sequence: Option<Sequence>,
    /// Where `M` is the planner's to change.
    choice: Option<Choice>,
    set_up: SetUp,
    /// The most iterations that a column of this matrix has taken.
    longest: usize,
    /// Those that the latest column took with its last `M`.
    latest: usize,
}

/// One column, ready to run.
pub struct Job<'a, S> {
    pub context: Context<S>,
    pub method: Method<'a, S>,
    /// The rule is plain CG, which the planner may replace.
    pub chooses_rule: bool,
    pub problem: Problem<'a, S>,
    /// The columns that follow.
    pub waiting: usize,
    pub stopping: Stopping<S>,
}

impl Session {
    pub fn single() -> Self {
        Self {
            budget: Budget::new(0, false),
            sequence: None,
            choice: None,
            set_up: SetUp::default(),
            longest: 0,
            latest: 0,
        }
    }

    pub fn sequence(recycle: Recycle, in_background: bool) -> Self {
        Self { budget: Budget::new(0, true), sequence: Some(Sequence::new(recycle, in_background)), ..Self::single() }
    }

    pub fn forget(&mut self) {
        self.choice = None;
        self.sequence.iter_mut().for_each(Sequence::forget);
    }

    /// Turns to a new matrix. With `chooses_metric`, the planner may change its `M`, and is told this of the motions.
    pub fn meet(
        &mut self,
        space: &Space,
        operator: &dyn Operator<f64>,
        chooses_metric: Option<NearNullSpace>,
    ) -> Result<()> {
        (self.set_up, self.longest, self.latest) = (SetUp::default(), 0, 0);
        let follows = self.sequence.as_mut().map_or(Ok(false), |sequence| sequence.meet(space, operator))?;
        let earlier = self.choice.take().filter(|_| follows);
        if let Some((near_null_space, entries)) =
            chooses_metric.and_then(|near_null_space| Some((near_null_space, Assembled::of(space, operator)?)))
        {
            let in_background = self.sequence.as_ref().is_some_and(|sequence| sequence.in_background);
            let choice = self.choice.insert(earlier.unwrap_or_else(|| Choice::new(&entries, in_background)));
            choice.near_null_space = near_null_space;
            if let Some(fingerprint) = self.sequence.as_ref().and_then(Sequence::fingerprint) {
                choice.carry(space, &entries, fingerprint)?;
            }
        }
        Ok(())
    }

    /// The named preconditioner for the present matrix, and these many right-hand sides.
    pub fn build(
        &mut self,
        space: &Space,
        operator: &dyn Operator<f64>,
        recipe: Recipe,
        solves: f64,
    ) -> Result<Preconditioner<f64>> {
        Preconditioner::or_failed(match &mut self.sequence {
            Some(sequence) => sequence.build(space, operator, (recipe, solves), &mut self.set_up),
            None => recipe.build(space, operator, (&mut None, solves), &mut self.set_up),
        })
    }

    fn is_plain(&self) -> bool {
        self.choice.as_ref().is_none_or(Choice::is_plain)
    }

    fn block_iterations(&self, maxiter: usize) -> usize {
        match &self.choice {
            Some(choice) if choice.is_plain() => maxiter.min(planner::block_iterations(self.longest)),
            Some(_) => maxiter.min(self.latest + self.latest / 2),
            None => maxiter,
        }
    }

    /// With the planner's `M`, where it has one.
    fn with_chosen(&self, context: &Context<f64>) -> Context<f64> {
        let mut context = context.clone();
        self.choice
            .iter()
            .filter_map(Choice::in_use)
            .for_each(|(_, preconditioner)| context.preconditioner = preconditioner.clone());
        context
    }

    /// How many of the `waiting` columns should advance together under CG; 0 for one by one.
    pub fn block_size(&self, context: &Context<f64>, waiting: usize, maxiter: usize) -> usize {
        let (context, recycles) =
            (self.with_chosen(context), self.sequence.as_ref().is_some_and(Sequence::always_recycles));
        let is_singular =
            context.operator.as_ref().is_some_and(|operator| operator.null_space(&context.space).is_some());
        let suits = !recycles && !is_singular && self.block_iterations(maxiter) > 0;
        if suits { planner::block_size(&context, waiting) } else { 0 }
    }

    /// A head start for that many columns: their `b`, and their `x0`.
    pub fn advance_together(
        &self,
        context: &Context<f64>,
        columns: (&[&[f64]], &[Option<&[f64]>]),
        stopping: Stopping<f64>,
        observer: &mut dyn Observer<f64>,
    ) -> Result<HeadStart> {
        let stopping = Stopping { maxiter: self.block_iterations(stopping.maxiter), ..stopping };
        engine::advance_together(&self.with_chosen(context), columns, &stopping, observer)
    }

    pub fn solve(&mut self, job: Job<f64>, observer: &mut dyn Observer<f64>) -> Result<Outcome<f64>> {
        let Job { context, method, chooses_rule, problem: Problem { b, x0, past }, waiting, mut stopping } = job;
        let split = singular::Split::of(&context, b, &mut stopping)?;
        let problem = Problem { b: split.as_ref().map_or(b, |split| &split.inside), x0, past };
        let method = Method { rule: method.rule, policy: method.policy, planner: None };
        let mut outcome = self.run(Job { context, method, chooses_rule, problem, waiting, stopping }, observer)?;
        split.map_or(Ok(()), |split| split.judge(b, &mut outcome))?;
        Ok(outcome)
    }

    fn run(&mut self, mut job: Job<f64>, observer: &mut dyn Observer<f64>) -> Result<Outcome<f64>> {
        let SetUp { notes, products } = std::mem::take(&mut self.set_up);
        notes.into_iter().for_each(|note| job.context.note(note));
        job.context.count_products(products);
        let is_plain = self.is_plain();
        let member = self.sequence.as_mut().map(|sequence| sequence.begin(&mut job, is_plain)).transpose()?;

        let Job { context, method, chooses_rule, problem: Problem { b, x0, past }, waiting, stopping } = job;
        let is_fresh = past.is_empty();
        self.choice.iter_mut().for_each(|choice| choice.begin_column(waiting));
        let plans = (chooses_rule && is_fresh) || self.choice.is_some();
        let mut auto = Auto::new(chooses_rule && is_fresh, self.choice.as_mut());
        let method = Method { rule: method.rule, policy: method.policy, planner: plans.then_some(&mut auto) };
        let x0 = member.as_ref().and_then(|member| member.start.as_deref()).or(x0);
        let mut outcome = engine::solve(context, method, Problem { b, x0, past }, &stopping, observer)?;

        if let Some((name, _)) = self.choice.as_ref().and_then(Choice::in_use).filter(|_| !is_fresh) {
            outcome.chosen[1] = Some(name);
        }
        let (iterations, Context { space, operator, .. }) = (outcome.history.len() - 1, &outcome.context);
        self.longest = self.longest.max(iterations);
        if let Some((choice, operator)) = self.choice.as_mut().zip(operator.as_deref()).filter(|_| is_fresh) {
            self.latest = choice.end_column(iteration_cost(space, operator), iterations);
        }
        if let Some((sequence, member)) = self.sequence.as_mut().zip(member) {
            sequence.end(member, b, &outcome)?;
        }
        Ok(outcome)
    }
}
