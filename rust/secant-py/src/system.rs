//! A checked matrix and its preconditioner, ready for any number of right-hand sides.

use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::distributed::{DistributedCsr, Local, RankReducer};
use secant_core::engine::{self, Method, Problem, ScaledTest};
use secant_core::operator::Operator;
use secant_core::planner;
use secant_core::precond::{self, Preconditioner};
use secant_core::rules::Context;
use secant_core::runtime::{Budget, Shared, Space, cores, default_threads};
use secant_core::scalar::{BigFloat, Rational};
use secant_core::session::Job;

use crate::approximation::Approximation;
use crate::errors::{guarded, in_rust, to_python};
use crate::keeper::Keeper;
use crate::network::{CouplingArrays, Mpi};
use crate::number::{Any, Digits, Number, enter, returned_vector};
use crate::observer::{Watch, Watcher, signals};
use crate::operators::Matrix;
use crate::outcome::Outcome;
use crate::plan::{HeadStart, Limits, Plan};
use crate::plugins::low_rank;
use crate::recipes::{Order, PreconditionerRecipe};
use crate::session::{Planned, Session};

/// `b`, `x0`, and what led to `x0`.
type Column<'py> = (Any<'py>, Option<Any<'py>>, Option<HeadStart>);
/// Each column's `x` if it moved, and how it got there, and the exception that ended the block, if one did.
type Advanced<'py> = (Vec<(Option<Any<'py>>, HeadStart)>, Option<Py<PyAny>>);

type Summary = (Vec<(usize, usize, &'static str)>, &'static str, Vec<String>);

/// One that hears Ctrl-C.
pub fn new_space(size: usize, threads: Option<usize>, budget: Budget) -> Space {
    let mut space = Space::new(size, threads.map_or_else(default_threads, |threads| threads.min(cores())), budget);
    space.interrupt = Some(signals());
    space
}

trait AnySystem: Send + Sync {
    fn solve(&self, column: Column, plan: &Plan, limits: &Limits, watch: &Watch) -> PyResult<Outcome>;
    fn floats(&self) -> Option<Context<f64>>;
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation>;
}

struct Typed<S> {
    digits: Digits,
    session: Session,
    space: Space,
    operator: Option<Arc<dyn Operator<S>>>,
    preconditioner: Preconditioner<S>,
    /// The name of `preconditioner`, if the planner chose it.
    chosen: Option<&'static str>,
    /// `A`, `M` and `B₀`, where the user gave them.
    given: [Option<Py<Matrix>>; 3],
}

impl<S: Planned> Typed<S> {
    fn boxed(
        py: Python<'_>,
        (digits, session, space): (Digits, Session, Space),
        matrix: Option<Py<Matrix>>,
        (order, solves): (&Order, f64),
    ) -> PyResult<Box<dyn AnySystem>> {
        let operator = matrix.as_ref().map(|matrix| matrix.get().operator::<S>(py, &space)).transpose()?;
        let space = space.for_work(operator.as_ref().map_or(0, |operator| operator.entries()) + space.len());
        let given = match order {
            Order::Given(m, base) => [matrix, Some(m.clone_ref(py)), base.as_ref().map(|base| base.clone_ref(py))],
            _ => [matrix, None, None],
        };
        let mut system =
            Self { digits, session, space, operator, preconditioner: Preconditioner::identity(), chosen: None, given };
        (system.chosen, system.preconditioner) = system.preconditioner(py, order, solves)?;
        Ok(Box::new(system))
    }

    fn preconditioner(
        &self,
        py: Python<'_>,
        order: &Order,
        solves: f64,
    ) -> PyResult<(Option<&'static str>, Preconditioner<S>)> {
        let (session, space, operator) = (&self.session, &self.space, self.operator.as_deref());
        let meet = |operator, chooses_metric| S::meet(session, space, operator, chooses_metric);
        if let (Order::Auto(near_null_space), Some(operator)) = (order, operator) {
            return in_rust(py, || {
                meet(operator, planner::has_room_for_jacobi(space).then(|| near_null_space.clone()))?;
                planner::first_metric(space, operator).map(|(name, preconditioner)| (Some(name), preconditioner))
            });
        }
        operator.map_or(Ok(()), |operator| in_rust(py, || meet(operator, None)))?;
        let preconditioner = match (order, operator) {
            (Order::Given(matrix, base), _) => Preconditioner::from_operator(
                matrix.get().operator(py, space)?,
                base.as_ref().map(|base| base.get().operator(py, space)).transpose()?,
            ),
            (Order::Jacobi, Some(operator)) => in_rust(py, || {
                Preconditioner::or_failed(precond::jacobi(space, &precond::entries_for("jacobi", operator)?))
            })?,
            (Order::InFloats(order), Some(operator)) => S::build(py, session, space, operator, order, solves)?,
            (Order::Identity | Order::Auto(_), _) | (_, None) => Preconditioner::identity(),
        };
        Ok((None, preconditioner))
    }

    /// Makes `context` borrow the user's functions from a keeper.
    fn lend(&self, py: Python<'_>, context: &mut Context<S>) -> PyResult<Py<Keeper>> {
        let mut keeper = Keeper::default();
        let [operator, preconditioner, base] =
            self.given.each_ref().map(|matrix| matrix.as_ref()?.get().lent(py, &mut keeper));
        context.operator = operator.or(context.operator.take());
        if let Some(operator) = preconditioner.filter(|_| context.preconditioner.is_user_defined()) {
            let (preconditioner, factor) =
                (Preconditioner::from_operator(operator, base), context.preconditioner.factor());
            context.preconditioner = if factor == S::one() { preconditioner } else { preconditioner.scaled(factor) };
        }
        Py::new(py, keeper)
    }

    fn context(&self) -> Context<S> {
        Context::new(self.space.clone(), self.preconditioner.clone(), self.operator.clone())
    }
}

impl<S: Planned> AnySystem for Typed<S> {
    fn solve(&self, (b, x0, head): Column, plan: &Plan, limits: &Limits, watch: &Watch) -> PyResult<Outcome> {
        let (py, recipe, step) = (b.py(), plan.rule.get(), plan.step.get());
        let (rule_name, rule) = recipe.build(py, step.is_exact())?;
        let method = Method { rule, policy: step.build(py)?, planner: None };
        let (b, x0) = (S::array(&b)?, x0.as_ref().map(S::array).transpose()?);
        let (mut context, HeadStart(past, products)) = (self.context(), head.unwrap_or_default());
        (context.definite, context.safeguards) = (limits.definite, plan.safeguards);
        context.count_products(products);
        let problem = Problem { b: (*b).as_ref(), x0: x0.as_deref().map(AsRef::as_ref), past };
        // A choice of rule would differ from rank to rank, and a rule's matrix would be one rank's part.
        let (is_whole, chooses_rule) = (self.space.reducer.is_none(), recipe.is_auto() && step.is_exact());
        let (waiting, mut stopping) = (plan.waiting, limits.stopping(py)?);
        if limits.definite && !stopping.fixed_budget {
            stopping.scaled_test = if recipe.is_auto() { ScaledTest::Require } else { ScaledTest::Warn };
        }
        let job = Job { context, method, chooses_rule: chooses_rule && is_whole, problem, waiting, stopping };
        let mut outcome = in_rust(py, || S::run(&self.session, job, &mut Watcher::new(watch, self.digits)))?;
        outcome.chosen = [outcome.chosen[0].or(rule_name), outcome.chosen[1].or(self.chosen)];
        let keeps_matrix = plan.keeps_matrix && is_whole && !chooses_rule && outcome.rule.traits().has_matrix;
        let keeper = keeps_matrix.then(|| self.lend(py, &mut outcome.context)).transpose()?;
        Outcome::new(py, self.digits, outcome, keeper)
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
    team: Option<Arc<RankReducer>>,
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
    #[pyo3(signature = (size, digits, matrix, preconditioner, threads, memory_limit, session=None, solves=1.0))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        size: usize,
        digits: Digits,
        matrix: Option<Py<Matrix>>,
        preconditioner: &Bound<PreconditionerRecipe>,
        threads: Option<usize>,
        memory_limit: usize,
        session: Option<Session>,
        solves: f64,
    ) -> PyResult<Self> {
        let _precision = enter(digits);
        let session = session.filter(|_| digits.is_none()).unwrap_or_else(Session::single);
        let space = new_space(
            size,
            if digits.is_some() { Some(1) } else { threads },
            session.with(|session| session.budget.clone()),
        );
        space.budget.set_limit(memory_limit);
        let build = match digits {
            None => Typed::<f64>::boxed,
            Some(0) => Typed::<Rational>::boxed,
            Some(_) => Typed::<BigFloat>::boxed,
        };
        guarded(|| {
            Ok(Self {
                digits,
                inner: build(
                    preconditioner.py(),
                    (digits, session.clone(), space),
                    matrix,
                    (&preconditioner.get().0, solves),
                )?,
                session,
                team: None,
            })
        })
    }

    fn solve(&self, column: Column, plan: &Plan, limits: &Limits, watch: &Watch) -> PyResult<Outcome> {
        let _precision = enter(self.digits);
        self.team.iter().for_each(|team| team.begin());
        guarded(|| self.inner.solve(column, plan, limits, watch))
    }

    /// How many columns, from this one on, should advance together; 0 for one by one.
    fn block_size(&self, py: Python<'_>, plan: &Plan, limits: &Limits, watch: &Watch) -> PyResult<usize> {
        let is_plain = plan.rule.get().is_cg() && plan.step.get().is_exact() && watch.callback.is_none();
        let size =
            |context| self.session.with(|session| session.block_size(&context, plan.waiting + 1, limits.maxiter));
        in_rust(py, || Ok(self.inner.floats().filter(|_| is_plain).map_or(0, size)))
    }

    fn advance_together<'py>(
        &self,
        py: Python<'py>,
        columns: Vec<Column<'py>>,
        limits: &Limits,
        watch: &Watch,
    ) -> PyResult<Advanced<'py>> {
        let b = columns.iter().map(|(b, ..)| f64::array(b)).collect::<PyResult<Vec<Shared<f64>>>>()?;
        let x0 =
            columns.iter().map(|(_, x0, _)| x0.as_ref().map(f64::array).transpose()).collect::<PyResult<Vec<_>>>()?;
        let b: Vec<&[f64]> = b.iter().map(|b| (**b).as_ref()).collect();
        let x0: Vec<Option<&[f64]>> = x0.iter().map(|x0| x0.as_deref().map(AsRef::as_ref)).collect();
        let (stopping, has_start) = (limits.stopping(py)?, x0.iter().any(Option::is_some));
        let (heads, error) = in_rust(py, || {
            let watcher = &mut Watcher::new(watch, None);
            self.session.with(|session| session.advance_together(&self.context(), (&b, &x0), stopping, watcher))
        })?;
        let heads = heads.into_iter().map(|(x, past)| {
            let products = past.iterations() + usize::from(has_start);
            Ok(((past.iterations() > 0).then(|| f64::hand_over(py, x)).transpose()?, HeadStart(past, products)))
        });
        Ok((heads.collect::<PyResult<_>>()?, error.map(|error| to_python(error).into_value(py).into_any())))
    }

    /// This system as one rank's part of a larger one. A stored matrix comes with its coupling, and may come with
    /// a preconditioner that the ranks choose or build `together`, starting from this system's.
    fn distributed(
        &self,
        py: Python<'_>,
        network: Mpi,
        coupling: Option<CouplingArrays>,
        whole_size: usize,
        together: Option<&Bound<PreconditionerRecipe>>,
    ) -> PyResult<Self> {
        let (Context { mut space, preconditioner, operator, .. }, network) = (self.context(), Arc::new(network));
        let (session, square) = (self.session.clone(), operator.expect("a matrix"));
        let operator: Arc<dyn Operator<f64>> = match coupling.map(CouplingArrays::read).transpose()? {
            Some(coupling) => Arc::new(in_rust(py, || DistributedCsr::new(&space, square, coupling, network.clone()))?),
            None => Arc::new(Local(square)),
        };
        let team = RankReducer::join(&mut space, network, whole_size);
        let (mut preconditioner, mut chosen) = (
            if preconditioner.is_identity() { preconditioner } else { Preconditioner::new(Local(preconditioner)) },
            None,
        );
        match together.map(|recipe| &recipe.get().0) {
            Some(Order::Auto(near_null_space)) => {
                in_rust(py, || f64::meet(&session, &space, &*operator, Some(near_null_space.clone())))?;
                chosen = Some("jacobi");
            }
            Some(Order::InFloats(order)) => preconditioner = f64::build(py, &session, &space, &*operator, order, 1.0)?,
            _ => {}
        }
        let (operator, given) = (Some(operator), [None, None, None]);
        let inner =
            Box::new(Typed { digits: None, session: session.clone(), space, operator, preconditioner, chosen, given });
        Ok(Self { digits: None, session, inner, team: Some(team) })
    }

    /// `M v`
    fn precondition<'py>(&self, v: &Any<'py>) -> PyResult<Any<'py>> {
        let (py, Context { mut space, preconditioner, .. }) = (v.py(), self.context());
        space.budget = Budget::unlimited();
        let v = returned_vector::<f64>(v, space.len(), "the vector")?;
        f64::hand_over(py, in_rust(py, || preconditioner.new_image(&space, &v))?)
    }

    /// For a multigrid: each level's unknowns, entries and method, the type of its entries, and its notes.
    fn summary(&self) -> Option<Summary> {
        let summary = self.context().preconditioner.summary()?.clone();
        let levels = summary.levels.iter().map(|level| (level.unknowns, level.entries, level.method.name())).collect();
        Some((levels, summary.storage, summary.notes()))
    }

    /// A `secant.LowRank` on this system's `B₀`.
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let _precision = enter(self.digits);
        guarded(|| self.inner.low_rank(matrix))
    }
}
