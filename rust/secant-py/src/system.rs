//! A checked matrix and its preconditioner, in any of the three scalars.

use std::collections::VecDeque;
use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::engine;
use secant_core::rules::Context;
use secant_core::runtime::{Budget, Space, cores, default_threads};
use secant_core::scalar::{BigFloat, Rational};
use secant_core::session::{self, SharedSession};

use crate::approximation::Approximation;
use crate::client::Client;
use crate::errors::{guarded, in_rust, to_python};
use crate::network::{CouplingArrays, Mpi};
use crate::number::{Any, Digits, Number, enter, returned_vector};
use crate::observer::{Watch, Watcher, calling, signals};
use crate::operators::{Arithmetic, Matrix};
use crate::plan::Plan;
use crate::plugins::low_rank;
use crate::qp::{EqualityArrays, Projection, project};
use crate::recipes::PreconditionerRecipe;
use crate::session::Session;

/// Each level's unknowns, entries and method; the type of the entries; and the notes.
type Levels = (Vec<(usize, usize, &'static str)>, &'static str, Vec<String>);

/// One that hears Ctrl-C.
pub fn new_space(size: usize, threads: Option<usize>, budget: Budget) -> Space {
    let mut space = Space::new(size, threads.map_or_else(default_threads, |threads| threads.min(cores())), budget);
    space.interrupt = Some(signals());
    space
}

enum Typed {
    Floats(session::System<f64>),
    Rationals(session::System<Rational>),
    BigFloats(session::System<BigFloat>),
}

/// Runs the expression on a system, whichever its scalar.
macro_rules! with_system {
    ($system:ident = $typed:expr, $body:expr) => {
        match $typed {
            Typed::Floats($system) => $body,
            Typed::Rationals($system) => $body,
            Typed::BigFloats($system) => $body,
        }
    };
}

/// What [`System::new`] is given, before the scalar is known.
struct Parts<'a> {
    session: SharedSession,
    space: Space,
    matrix: Option<&'a Matrix>,
    preconditioner: &'a PreconditionerRecipe,
    plan: Option<&'a Plan>,
    is_block: bool,
}

impl Parts<'_> {
    fn set_up<S: Arithmetic>(self, py: Python<'_>) -> PyResult<session::System<S>> {
        let Self { session, space, matrix, preconditioner, plan, is_block } = self;
        let operator = matrix.map(|matrix| matrix.operator::<S>(py, &space)).transpose()?;
        let selection = preconditioner.selection(py, &space)?;
        let selection = if is_block { selection.on_own_block() } else { selection };
        let request = plan.map(|plan| &plan.request);
        in_rust(py, || session::System::new(session, &space, operator, selection, request))
    }
}

fn solve<S: Arithmetic>(
    py: Python<'_>,
    system: &session::System<S>,
    mut client: Client,
) -> PyResult<Option<Py<PyAny>>> {
    let (request, tolerances) = (&client.plan.request, client.plan.tolerances(py)?);
    client.watcher.maxiter = request.maxiter::<S>(system.context().space.global_len);
    let raised = in_rust(py, || system.solve(request, tolerances, &mut client))?;
    Ok(raised.map(|error| to_python(error).into_value(py).into_any()))
}

#[pyclass(frozen, module = "secant._native")]
pub struct System {
    digits: Digits,
    typed: Typed,
}

impl System {
    fn floats(&self) -> &session::System<f64> {
        match &self.typed {
            Typed::Floats(system) => system,
            _ => unreachable!("a system of floats"),
        }
    }

    /// The space and preconditioner of a system in floating point.
    pub fn context(&self) -> Context<f64> {
        self.floats().context()
    }
}

#[pymethods]
impl System {
    /// It is set up for `plan`, or else for any number of uses. With `is_block` it is to be `distributed`.
    #[new]
    #[pyo3(signature = (size, digits, matrix, preconditioner, threads, memory_limit, *, plan=None, session=None, is_block=false))]
    #[allow(clippy::too_many_arguments)]
    fn new(
        py: Python<'_>,
        size: usize,
        digits: Digits,
        matrix: Option<Py<Matrix>>,
        preconditioner: &PreconditionerRecipe,
        threads: Option<usize>,
        memory_limit: usize,
        plan: Option<&Plan>,
        session: Option<&Session>,
        is_block: bool,
    ) -> PyResult<Self> {
        let _precision = enter(digits);
        let single = || SharedSession::new(session::Session::single());
        let session = session.filter(|_| digits.is_none()).map_or_else(single, |session| session.0.clone());
        // The precision of big floats belongs to the calling thread.
        let space = new_space(size, if digits.is_some() { Some(1) } else { threads }, session.lock().budget.clone());
        space.budget.set_limit(memory_limit);
        let parts = Parts { session, space, matrix: matrix.as_ref().map(Py::get), preconditioner, plan, is_block };
        let typed = guarded(|| match digits {
            None => parts.set_up(py).map(Typed::Floats),
            Some(0) => parts.set_up(py).map(Typed::Rationals),
            Some(_) => parts.set_up(py).map(Typed::BigFloats),
        })?;
        Ok(Self { digits, typed })
    }

    /// Takes `b` and `x0` from `columns(start, stop)`, and hands each outcome to `deliver`. Returns the exception that
    /// cut the solve short, if one did.
    fn solve(
        &self,
        py: Python<'_>,
        plan: &Plan,
        columns: Py<PyAny>,
        deliver: Py<PyAny>,
        watch: &Watch,
    ) -> PyResult<Option<Py<PyAny>>> {
        let (_precision, digits) = (enter(self.digits), self.digits);
        let client = Client {
            plan,
            columns: &columns,
            deliver: &deliver,
            watcher: Watcher::new(watch, digits),
            digits,
            keepers: VecDeque::new(),
        };
        guarded(|| with_system!(system = &self.typed, solve(py, system, client)))
    }

    /// This block as one rank's part of a larger system, with the preconditioner that it was made with. A stored matrix
    /// comes with its coupling.
    fn distributed(
        &self,
        py: Python<'_>,
        network: Mpi,
        coupling: Option<CouplingArrays>,
        global_size: usize,
        preconditioner: &PreconditionerRecipe,
    ) -> PyResult<Self> {
        let joint =
            preconditioner.spans_ranks().then(|| preconditioner.selection(py, &self.context().space)).transpose()?;
        let coupling = coupling.map(CouplingArrays::read).transpose()?;
        let interrupt = calling(network.check_interrupt.clone_ref(py));
        let system =
            in_rust(py, || self.floats().distribute(Arc::new(network), (coupling, global_size), joint, interrupt))?;
        Ok(Self { digits: None, typed: Typed::Floats(system) })
    }

    /// The system for the least of its quadratic on `C x = d`. It raises `LinAlgError` if no point meets those.
    fn projected(&self, c: &Any, x0: Option<Any>, equalities: EqualityArrays) -> PyResult<(Self, Projection)> {
        let (_precision, digits, vectors) = (enter(self.digits), self.digits, (c, x0.as_ref()));
        let (typed, projection) = guarded(|| match &self.typed {
            Typed::Floats(system) => {
                project(system, vectors, &equalities, digits).map(|(system, rest)| (Typed::Floats(system), rest))
            }
            Typed::Rationals(system) => {
                project(system, vectors, &equalities, digits).map(|(system, rest)| (Typed::Rationals(system), rest))
            }
            Typed::BigFloats(system) => {
                project(system, vectors, &equalities, digits).map(|(system, rest)| (Typed::BigFloats(system), rest))
            }
        })?;
        Ok((Self { digits, typed }, projection))
    }

    /// Its preconditioner alone, fit for other libraries' methods.
    fn standalone(&self, py: Python<'_>) -> PyResult<Self> {
        Ok(Self { digits: None, typed: Typed::Floats(in_rust(py, || self.floats().standalone())?) })
    }

    /// `M v`
    fn precondition<'py>(&self, v: &Any<'py>) -> PyResult<Any<'py>> {
        let (py, Context { mut space, preconditioner, .. }) = (v.py(), self.context());
        space.budget = Budget::unlimited();
        let v = returned_vector::<f64>(v, space.len(), "the vector")?;
        f64::hand_over(py, in_rust(py, || preconditioner.new_image(&space, &v))?)
    }

    /// `None` unless the preconditioner is a multigrid.
    fn summary(&self) -> Option<Levels> {
        let summary = self.context().preconditioner.summary()?.clone();
        let levels = summary.levels.iter().map(|level| (level.unknowns, level.entries, level.method.name())).collect();
        Some((levels, summary.storage, summary.notes()))
    }

    /// A `secant.LowRank` on this system's `B₀`.
    fn low_rank(&self, matrix: &Any) -> PyResult<Approximation> {
        let _precision = enter(self.digits);
        guarded(|| {
            with_system!(system = &self.typed, {
                let context = system.context();
                let matrix = low_rank(matrix, context.space.len(), "LowRank")?;
                Ok(Approximation::new(self.digits, engine::Approximation::new(&context, matrix), Default::default()))
            })
        })
    }
}
