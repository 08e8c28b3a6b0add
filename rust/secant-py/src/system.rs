//! A checked matrix and its preconditioner, ready for any number of right-hand sides.

use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::distributed::{Local, Rows, Team};
use secant_core::engine::{self, Method, Past, Problem, Stopping};
use secant_core::kernels::{Budget, Shared, Space, cores};
use secant_core::operator::Operator;
use secant_core::precond::{self, Metric};
use secant_core::rules::Context;
use secant_core::scalar::{BigFloat, Rational};
use secant_core::sequence::needs_entries;

use crate::approximation::Approximation;
use crate::errors::{guarded, in_rust, to_python};
use crate::methods;
use crate::network::{CouplingArrays, Mpi};
use crate::number::{Any, Digits, Number, enter};
use crate::observer::{Watch, Watcher, signals};
use crate::operators::{Description, operator};
use crate::outcome::Outcome;
use crate::plugins::low_rank;
use crate::session::{Job, Planned, Session};

/// `secant._options.Limits`: rtol, atol, maxiter, fixed budget, single precision, definite.
#[derive(FromPyObject)]
struct Limits<'py>(Any<'py>, Any<'py>, usize, bool, bool, bool);

impl Limits<'_> {
    fn stopping<S: Number>(&self) -> PyResult<Stopping<S>> {
        let Self(rtol, atol, maxiter, fixed_budget, single, _) = self;
        Ok(Stopping {
            rtol: S::from_python(rtol)?,
            atol: S::from_python(atol)?,
            maxiter: *maxiter,
            fixed_budget: *fixed_budget,
            single: *single,
        })
    }
}

/// `secant._options.Plan`: the rule, the step policy, whether the rule may be changed, whether the
/// outcome keeps its matrix, and the right-hand sides that follow.
#[derive(FromPyObject)]
struct Plan<'py>(Any<'py>, Any<'py>, bool, bool, usize);

/// The iterations that a column has had in a block, and their products.
#[pyclass(frozen, from_py_object, module = "secant._native")]
#[derive(Clone)]
pub struct HeadStart(Past, usize);

#[pymethods]
impl HeadStart {
    /// For a column whose turn never came.
    #[staticmethod]
    fn stopped() -> Self {
        Self(Past::stopped(), 0)
    }
}

/// `b`, `x0`, and what led to `x0`.
type Column<'py> = (Any<'py>, Option<Any<'py>>, Option<HeadStart>);
/// Each column's `x` if it moved, and how it got there, and the exception that ended the block, if one did.
type Advanced<'py> = (Vec<(Option<Any<'py>>, HeadStart)>, Option<Py<PyAny>>);

trait AnySystem: Send + Sync {
    fn solve(&self, column: Column, plan: Plan, limits: Limits, watch: Watch) -> PyResult<Outcome>;
    fn floats(&self) -> Option<Context<f64>>;
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation>;
}

struct Typed<S> {
    digits: Digits,
    session: Session,
    space: Space,
    operator: Option<Arc<dyn Operator<S>>>,
    metric: Metric<S>,
}

impl<S: Planned> Typed<S> {
    fn boxed(
        digits: Digits,
        session: Session,
        space: Space,
        matrix: Option<Description>,
        preconditioner: &Any,
    ) -> PyResult<Box<dyn AnySystem>> {
        let operator = matrix.map(|matrix| operator::<S>(&space, &matrix)).transpose()?;
        let entries = operator.as_ref().map_or(0, |operator| operator.entries());
        let mut system = Self {
            digits,
            session,
            space: space.for_work(entries + space.len()),
            operator,
            metric: Metric::identity(),
        };
        system.metric = system.metric(preconditioner)?;
        Ok(Box::new(system))
    }

    fn metric(&self, recipe: &Any) -> PyResult<Metric<S>> {
        let (py, parts) = (recipe.py(), recipe.extract::<Vec<Any>>()?);
        let (kind, arguments) = (parts[0].extract()?, &parts[1..]);
        if let Some(operator) = self.operator.as_deref()
            && let Some(metric) = S::meet(&self.session, &self.space, operator, kind, (py, arguments))?
        {
            return Ok(metric);
        }
        match (kind, arguments) {
            ("jacobi", []) => in_rust(py, || {
                let matrix =
                    self.operator.as_ref().and_then(|operator| operator.stored()).ok_or_else(|| needs_entries(kind))?;
                Metric::or_halting(precond::jacobi(&self.space, &matrix))
            }),
            ("given", [matrix]) => Ok(Metric::from_operator(operator(&self.space, &matrix.extract()?)?)),
            _ => Ok(Metric::identity()),
        }
    }

    fn context(&self) -> Context<S> {
        Context::new(self.space.clone(), self.metric.clone(), self.operator.clone())
    }
}

impl<S: Planned> AnySystem for Typed<S> {
    fn solve(&self, (b, x0, head): Column, plan: Plan, limits: Limits, watch: Watch) -> PyResult<Outcome> {
        let (py, Plan(rule, step, chooses_rule, keeps_matrix, waiting)) = (b.py(), plan);
        let method = Method { rule: methods::rule(&rule)?, policy: methods::policy(&step)?, planner: None };
        let (b, x0) = (S::array(&b)?, x0.as_ref().map(S::array).transpose()?);
        let (mut context, HeadStart(past, products)) = (self.context(), head.unwrap_or(HeadStart(Past::default(), 0)));
        context.definite = limits.5;
        context.count_products(products);
        let problem = Problem { b: (*b).as_ref(), x0: x0.as_deref().map(AsRef::as_ref), past };
        let job = Job { context, method, chooses_rule, problem, waiting, stopping: limits.stopping()? };
        let outcome = in_rust(py, || S::run(&self.session, job, &mut Watcher::new(&watch, self.digits)))?;
        Outcome::new(py, self.digits, outcome, keeps_matrix)
    }

    fn floats(&self) -> Option<Context<f64>> {
        S::floats(&self.context()).cloned()
    }

    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let matrix = low_rank(matrix, self.space.len(), "LowRank")?;
        Ok(Approximation::new(self.digits, engine::Approximation::new(&self.context(), matrix)))
    }
}

#[pyclass(frozen, module = "secant._native")]
pub struct System {
    digits: Digits,
    session: Session,
    inner: Box<dyn AnySystem>,
    team: Option<Arc<Team>>,
}

impl System {
    /// The space and preconditioner of a system in floating point.
    pub fn context(&self) -> Context<f64> {
        self.inner.floats().expect("a system of floats")
    }
}

#[pymethods]
impl System {
    #[new]
    #[pyo3(signature = (size, digits, matrix, preconditioner, threads, memory_limit, session=None))]
    fn new(
        size: usize,
        digits: Digits,
        matrix: Option<Description>,
        preconditioner: &Any,
        threads: Option<usize>,
        memory_limit: usize,
        session: Option<Session>,
    ) -> PyResult<Self> {
        let _precision = enter(digits);
        let session = session.filter(|_| digits.is_none()).unwrap_or_else(|| Session::single(Budget::new(0, false)));
        let threads = if digits.is_some() { 1 } else { threads.map_or(cores(), |threads| threads.min(cores())) };
        let mut space = Space::new(size, threads, session.with(|session| session.budget.clone()));
        space.interrupt = Some(signals());
        space.budget.set_limit(memory_limit);
        let build = match digits {
            None => Typed::<f64>::boxed,
            Some(0) => Typed::<Rational>::boxed,
            Some(_) => Typed::<BigFloat>::boxed,
        };
        guarded(|| {
            Ok(Self {
                digits,
                inner: build(digits, session.clone(), space, matrix, preconditioner)?,
                session,
                team: None,
            })
        })
    }

    fn solve(&self, column: Column, plan: Plan, limits: Limits, watch: Watch) -> PyResult<Outcome> {
        let _precision = enter(self.digits);
        self.team.iter().for_each(|team| team.begin());
        guarded(|| self.inner.solve(column, plan, limits, watch))
    }

    /// How many of the `waiting` columns should advance together under CG; 0 for one by one.
    fn block_size(&self, py: Python<'_>, waiting: usize) -> PyResult<usize> {
        let columns = waiting.min(engine::MOST_COLUMNS);
        let prefers = |context: Context<f64>| self.session.with(|session| session.prefers_block(&context, columns));
        in_rust(py, || Ok(if self.inner.floats().is_some_and(prefers) { columns } else { 0 }))
    }

    fn advance_together<'py>(
        &self,
        py: Python<'py>,
        columns: Vec<Column<'py>>,
        limits: Limits,
        watch: Watch,
    ) -> PyResult<Advanced<'py>> {
        let b = columns.iter().map(|(b, ..)| f64::array(b)).collect::<PyResult<Vec<Shared<f64>>>>()?;
        let x0 =
            columns.iter().map(|(_, x0, _)| x0.as_ref().map(f64::array).transpose()).collect::<PyResult<Vec<_>>>()?;
        let b: Vec<&[f64]> = b.iter().map(|b| (**b).as_ref()).collect();
        let x0: Vec<Option<&[f64]>> = x0.iter().map(|x0| x0.as_deref().map(AsRef::as_ref)).collect();
        let (stopping, has_start) = (limits.stopping()?, x0.iter().any(Option::is_some));
        let (heads, error) = in_rust(py, || {
            engine::advance_together(&self.context(), (&b, &x0), &stopping, &mut Watcher::new(&watch, None))
        })?;
        let heads = heads.into_iter().map(|(x, past)| {
            let products = past.iterations() + usize::from(has_start);
            Ok(((past.iterations() > 0).then(|| f64::hand_over(py, x)).transpose()?, HeadStart(past, products)))
        });
        Ok((heads.collect::<PyResult<_>>()?, error.map(|error| to_python(error).into_value(py).into_any())))
    }

    /// This system as one rank's part of a larger one. A stored matrix comes with its coupling.
    fn distributed(&self, network: Mpi, coupling: Option<CouplingArrays>, whole_size: usize) -> PyResult<Self> {
        let (Context { mut space, metric, operator, .. }, network) = (self.context(), Arc::new(network));
        let (team, square) = (Team::join(&mut space, network.clone(), whole_size), operator.expect("a matrix"));
        let operator: Arc<dyn Operator<f64>> = match coupling {
            Some(coupling) => Arc::new(Rows::new(square, coupling.read()?, network)),
            None => Arc::new(Local(square)),
        };
        let metric = if metric.is_identity() { metric } else { Metric::new(Local(metric)) };
        let inner =
            Box::new(Typed { digits: None, session: self.session.clone(), space, operator: Some(operator), metric });
        Ok(Self { digits: None, session: self.session.clone(), inner, team: Some(team) })
    }

    /// A `secant.LowRank` on this system's `B₀`.
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let _precision = enter(self.digits);
        guarded(|| self.inner.low_rank(matrix))
    }
}
