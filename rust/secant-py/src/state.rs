//! What callbacks and rules are shown.
//!
//! These objects hold handles on the engine's vectors, so they stay valid for as long as Python
//! keeps them: the engine copies a vector that is still held rather than change it.

use pyo3::prelude::*;
use pyo3::{PyTraverseError, PyVisit};
use secant_core::engine::{Units, base_times};
use secant_core::lowrank::LowRank;
use secant_core::rules::{self, Context};
use secant_core::runtime::Vector;
use secant_core::scalar::Precision;

use crate::approximation::Approximation;
use crate::calls::Invoke;
use crate::errors::{guarded, to_python};
use crate::keeper::Keeper;
use crate::number::{Any, Number, returned_vector};
use crate::operators::lend_functions;

const LONG_INNER_SOLVE: usize = 100;
const INNER_SOLVE: &str = "b0(v) solves with M, at over 100 applications a call. Pass M as a \
    secant.Preconditioner that defines build_b0, or carry B₀v along from B₀(M g) = g";

#[derive(Clone, Copy)]
pub enum Field {
    X,
    Gradient,
    Direction,
    /// The direction of the step to come, and its image.
    Proposal,
    Product,
    Free,
    Move,
    GradientChange,
}

#[derive(Clone, Copy)]
enum Map {
    Hessian,
    Base,
    BaseInverse,
}

/// A state in any scalar.
trait Snapshot: Send + Sync {
    fn vector<'py>(&self, py: Python<'py>, field: Field) -> PyResult<Option<Any<'py>>>;
    fn step_size<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>>;
    fn residual_norm(&self) -> f64;
    fn apply<'py>(&self, map: Map, v: &Any<'py>) -> PyResult<Any<'py>>;
    fn dot<'py>(&self, a: &Any<'py>, b: &Any<'py>) -> PyResult<Any<'py>>;
}

/// How a callback sees vectors: as copies, in the user's units and type.
#[derive(Clone, Copy)]
pub struct Presentation {
    pub units: Units,
    pub complex: bool,
}

struct Typed<S> {
    context: Context<S>,
    state: rules::State<S>,
    presentation: Option<Presentation>,
    /// The matrix `B` with `B p = -g` for the step that led here.
    solved: Option<LowRank<S>>,
}

impl<S: Number> Typed<S> {
    /// `v` as the engine holds it, if it is a vector of a callback's complex problem.
    fn as_pairs<'py>(&self, v: &Any<'py>) -> PyResult<Option<Any<'py>>> {
        let is_complex = self.presentation.is_some_and(|presentation| presentation.complex);
        if !is_complex || v.len().ok() != Some(self.context.space.len() / 2) {
            return Ok(None);
        }
        let array = v.py().import("numpy")?.invoke_method("ascontiguousarray", (v, "complex128"))?;
        array.invoke_method("view", ("float64",)).map(Some)
    }

    /// `B₀v`, and the applications of `M` that it took.
    fn base(&self, v: &[S]) -> secant_core::Result<(Vector<S>, usize)> {
        let (Context { space, preconditioner, .. }, rules::State { g, p, hp, step_size, .. }) =
            (&self.context, &self.state);
        let Some(solved) =
            self.solved.as_ref().filter(|_| !preconditioner.is_identity() && preconditioner.diagonal().is_none())
        else {
            return base_times(space, preconditioner, v);
        };
        for multiple in [step_size.clone(), S::one()] {
            let mut differs =
                [S::from_f64(f64::from(u8::from(!v.iter().zip(&p[..]).all(|(v, p)| *v == p.times(&multiple)))))];
            space.reduce(&mut differs)?;
            if differs[0].is_zero() {
                // scale · B₀p = -g₋ - U C Uᵀp, and g₋ = g - α Hp.
                let (mut rest, unit) = (space.zeros()?, multiple / &solved.scale);
                LowRank { scale: S::one(), ..solved.clone() }.apply(space, p, g, &mut rest)?;
                return Ok((space.combination(&[(unit.times(step_size), hp), (-unit, &rest)])?, 0));
            }
        }
        base_times(space, preconditioner, v)
    }

    fn scaled_by_step<'py>(&self, py: Python<'py>, v: &[S]) -> PyResult<Any<'py>> {
        let mut scaled = Vector::copied(v).map_err(to_python)?;
        secant_core::kernels::blocks::scale(&mut scaled, &self.state.step_size);
        S::hand_over(py, scaled)
    }
}

impl<S: Number> Snapshot for Typed<S> {
    fn vector<'py>(&self, py: Python<'py>, field: Field) -> PyResult<Option<Any<'py>>> {
        let vector = match field {
            Field::X => &self.state.x,
            Field::Gradient => &self.state.g,
            Field::Direction if self.state.iteration == 0 || self.state.p.len() != self.context.space.len() => {
                return Ok(None);
            }
            Field::Direction | Field::Proposal => &self.state.p,
            Field::Product => &self.state.hp,
            Field::Free if self.state.free.is_empty() => return Ok(None),
            Field::Free => return S::view(py, &self.state.free)?.invoke_method("astype", ("bool",)).map(Some),
            Field::Move => return self.scaled_by_step(py, &self.state.p).map(Some),
            Field::GradientChange => return self.scaled_by_step(py, &self.state.hp).map(Some),
        };
        let Some(Presentation { units, complex }) = self.presentation else {
            return S::view(py, vector).map(Some);
        };
        let array = S::hand_over(py, units.outward(vector.clone()))?;
        Ok(Some(if complex { array.invoke_method("view", ("complex128",))? } else { array }))
    }

    fn step_size<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.state.step_size.to_python(py)
    }

    fn residual_norm(&self) -> f64 {
        self.state.gg.root() * self.presentation.map_or(1.0, |presentation| presentation.units.0)
    }

    fn apply<'py>(&self, map: Map, v: &Any<'py>) -> PyResult<Any<'py>> {
        let (py, Context { space, preconditioner, .. }) = (v.py(), &self.context);
        let pairs = self.as_pairs(v)?;
        let v = returned_vector::<S>(pairs.as_ref().unwrap_or(v), space.len(), "the argument")?;
        // These may exchange messages, which no rank must begin if another has failed.
        space.agreed(Ok(())).map_err(to_python)?;
        let mut applications = 0;
        let image = py.detach(|| match map {
            Map::BaseInverse => preconditioner.new_image(space, &v),
            Map::Base => self.base(&v).inspect(|(_, count)| applications = *count).map(|(image, _)| image),
            Map::Hessian => space.zeros().and_then(|mut out| self.context.multiply(&v, &mut out).map(|()| out)),
        });
        drop(v);
        let image = S::hand_over(py, image.map_err(to_python)?)?;
        self.context.count_inner_solve(applications);
        if applications > LONG_INNER_SOLVE {
            let category = py.import("secant._errors")?.attribute("PluginWarning")?;
            py.import("warnings")?.invoke_method("warn", (INNER_SOLVE, category))?;
        }
        if pairs.is_some() { image.invoke_method("view", ("complex128",)) } else { Ok(image) }
    }

    fn dot<'py>(&self, a: &Any<'py>, b: &Any<'py>) -> PyResult<Any<'py>> {
        let (space, pairs) = (&self.context.space, (self.as_pairs(a)?, self.as_pairs(b)?));
        let (a, b) = (pairs.0.as_ref().unwrap_or(a), pairs.1.as_ref().unwrap_or(b));
        let (left, right) =
            (S::returned(a, space.len(), "the argument")?, S::returned(b, space.len(), "the argument")?);
        space.dot((*left).as_ref(), (*right).as_ref()).map_err(to_python)?.to_python(a.py())
    }
}

/// How to pickle one of these objects: as its values, without the run behind it.
pub fn snapshot<'py>(object: &Any<'py>) -> PyResult<Any<'py>> {
    object.py().import("secant._plugins.snapshot")?.invoke_method("reduced", (object,))
}

/// The point that a run has reached.
#[pyclass(frozen, subclass, module = "secant")]
pub struct State {
    /// The steps taken so far.
    #[pyo3(get)]
    iteration: usize,
    /// `f(x)` in `minimize`; `None` on a quadratic.
    #[pyo3(get)]
    fun: Option<f64>,
    snapshot: Box<dyn Snapshot>,
    /// The working precision of the run, which may have ended by the time this is read.
    bits: usize,
    /// The rule's matrix, for `check_rule`.
    #[pyo3(get, name = "_approximation")]
    pub approximation: Option<Py<Approximation>>,
    keeper: Keeper,
}

impl State {
    pub fn new<S: Number>(
        py: Python<'_>,
        context: &Context<S>,
        state: &rules::State<S>,
        presentation: Option<Presentation>,
    ) -> PyResult<Self> {
        let seen = rules::State { hp: Vector::default(), ..state.clone() };
        Self::of(py, Typed { context: context.clone(), state: seen, presentation, solved: None })
    }

    /// With `state.hp`.
    pub fn whole<S: Number>(py: Python<'_>, context: &Context<S>, state: &rules::State<S>) -> PyResult<Self> {
        Self::of(py, Typed { context: context.clone(), state: state.clone(), presentation: None, solved: None })
    }

    pub fn vector<'py>(&self, py: Python<'py>, field: Field) -> PyResult<Option<Any<'py>>> {
        self.read(|snapshot| snapshot.vector(py, field))
    }

    fn of<S: Number>(py: Python<'_>, mut typed: Typed<S>) -> PyResult<Self> {
        let mut keeper = Keeper::default();
        lend_functions(py, &mut typed.context, &mut keeper)?;
        Ok(Self {
            iteration: typed.state.iteration,
            fun: typed.state.value.as_ref().map(S::to_f64),
            snapshot: Box::new(typed),
            bits: Precision::bits(),
            approximation: None,
            keeper,
        })
    }

    fn read<T>(&self, body: impl FnOnce(&dyn Snapshot) -> PyResult<T>) -> PyResult<T> {
        let _precision = Precision::with_bits(self.bits);
        guarded(|| body(&*self.snapshot))
    }
}

#[pymethods]
impl State {
    pub fn __traverse__(&self, visit: PyVisit<'_>) -> Result<(), PyTraverseError> {
        self.keeper.traverse(&visit)
    }

    #[getter]
    fn x<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        self.vector(py, Field::X)
    }

    /// `A x - b`
    #[getter]
    fn gradient<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        self.vector(py, Field::Gradient)
    }

    /// The direction of the latest step; `None` before the first.
    #[getter]
    fn direction<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        self.vector(py, Field::Direction)
    }

    /// Which variables no bound holds; `None` without bounds.
    #[getter]
    fn free<'py>(&self, py: Python<'py>) -> PyResult<Option<Any<'py>>> {
        self.vector(py, Field::Free)
    }

    #[getter]
    fn step_size<'py>(&self, py: Python<'py>) -> PyResult<Any<'py>> {
        self.read(|snapshot| snapshot.step_size(py))
    }

    #[getter]
    fn residual_norm(&self) -> f64 {
        self.snapshot.residual_norm()
    }

    /// `B₀⁻¹v`, which is `M v`.
    pub fn precondition<'py>(&self, v: &Any<'py>) -> PyResult<Any<'py>> {
        self.read(|snapshot| snapshot.apply(Map::BaseInverse, v))
    }

    /// `B₀v`. For an `M` that is known only by its products, this is an inner solve.
    fn b0<'py>(&self, v: &Any<'py>) -> PyResult<Any<'py>> {
        self.read(|snapshot| snapshot.apply(Map::Base, v))
    }

    /// `A v`, counted in `matvecs`.
    fn matvec<'py>(&self, v: &Any<'py>) -> PyResult<Any<'py>> {
        self.read(|snapshot| snapshot.apply(Map::Hessian, v))
    }

    /// `aᵀb`, over all ranks in a distributed run.
    pub fn dot<'py>(&self, a: &Any<'py>, b: &Any<'py>) -> PyResult<Any<'py>> {
        self.read(|snapshot| snapshot.dot(a, b))
    }

    fn __reduce__<'py>(this: &Bound<'py, Self>) -> PyResult<Any<'py>> {
        snapshot(this)
    }

    fn __repr__(&self) -> String {
        format!("<secant.State iteration={} residual_norm={:.3e}>", self.iteration, self.residual_norm())
    }
}

/// The state just after a step, with the step itself.
#[pyclass(frozen, extends = State, module = "secant")]
pub struct Step;

impl Step {
    pub fn object<'py, S: Number>(
        py: Python<'py>,
        context: &Context<S>,
        state: &rules::State<S>,
        solved: Option<LowRank<S>>,
    ) -> PyResult<Any<'py>> {
        let base = State::of(py, Typed { context: context.clone(), state: state.clone(), presentation: None, solved })?;
        Ok(Bound::new(py, PyClassInitializer::from(base).add_subclass(Self))?.into_any())
    }
}

#[pymethods]
impl Step {
    /// `x₊ - x`
    #[getter]
    fn s<'py>(this: &Bound<'py, Self>) -> PyResult<Option<Any<'py>>> {
        this.as_super().get().vector(this.py(), Field::Move)
    }

    /// `g₊ - g`
    #[getter]
    fn y<'py>(this: &Bound<'py, Self>) -> PyResult<Option<Any<'py>>> {
        this.as_super().get().vector(this.py(), Field::GradientChange)
    }
}
