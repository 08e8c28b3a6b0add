//! Rules and step policies written in Python, run inside the Rust loop.

use ndarray::Array2;

use pyo3::prelude::*;
use pyo3::types::PyTuple;
use secant_core::Result;
use secant_core::lowrank::LowRank;
use secant_core::rules::{self, Context, Form, Proposal, Rule, Traits};
use secant_core::scalar::Precision;
use secant_core::steps::{self, StepPolicy};

use crate::calls::Invoke;
use crate::errors::{in_python, to_python};
use crate::keeper::{Callable, Keeper};
use crate::line::Line;
use crate::number::{Any, Number, returned_number, returned_vector};
use crate::state::{State, Step};

/// Reads a `secant.LowRank`; `None` is `B₀` itself.
pub fn low_rank<S: Number>(value: &Any, len: usize, source: &str) -> PyResult<LowRank<S>> {
    if value.is_none() {
        return Ok(LowRank::blank(S::one(), Vec::new()));
    }
    let parts = value.py().import("secant._plugins.lowrank")?.invoke_method("parts_of", (value, source))?;
    let (columns, core, scale): (Vec<Any>, Any, Any) = parts.extract()?;
    let (k, column_source) = (columns.len(), format!("a column of U in {source}"));
    let columns = columns.iter().map(|column| returned_vector(column, len, &column_source)).collect::<PyResult<_>>()?;
    let core = S::returned(&core, k * k, &format!("C in {source}"))?;
    let core = Array2::from_shape_fn((k, k), |(i, j)| (*core).as_ref()[i * k + j].clone());
    Ok(LowRank { scale: returned_number(&scale, source)?, columns, core })
}

/// `secant._plugins.base.RuleTraits`
#[derive(FromPyObject)]
struct Declared {
    name: String,
    has_direction: bool,
    has_hessian: bool,
    has_update: bool,
    needs_exact_steps: bool,
    is_newton_like: bool,
}

pub struct PythonRule<S> {
    /// `secant._plugins.base.PythonRule`
    hooks: Callable,
    declared: Declared,
    direction_source: String,
    /// The rule is to be replaced by a fresh copy before it is called again.
    stale: bool,
    /// `hessian` is called once for each state, whoever asks.
    hessian: Option<LowRank<S>>,
    /// The matrix that gave the latest direction.
    solved: Option<LowRank<S>>,
    has_product: bool,
}

/// `p`, and `A p` if a rule has returned both.
fn with_product(returned: Any) -> (Any, Option<Any>) {
    let pair = returned.cast::<PyTuple>().ok().and_then(|tuple| tuple.extract::<(Any, Any)>().ok());
    pair.filter(|(p, _)| p.len().is_ok()).map_or((returned, None), |(p, product)| (p, Some(product)))
}

impl<S: Number> PythonRule<S> {
    pub fn new(factory: &Any, keeper: &mut Keeper) -> PyResult<Self> {
        let hooks = factory.invoke(())?;
        let declared: Declared = hooks.attribute("traits")?.extract()?;
        let direction_source = format!("the result of {}.direction", declared.name);
        let (stale, hessian, solved, has_product) = Default::default();
        Ok(Self { hooks: keeper.lend(&hooks), declared, direction_source, stale, hessian, solved, has_product })
    }

    fn renew(&mut self) -> Result<()> {
        if std::mem::take(&mut self.stale) {
            in_python(|py| self.hooks.get(py)?.invoke_method("renew", ()).map(drop))?;
        }
        Ok(())
    }

    fn hessian(&mut self, context: &Context<S>, state: &rules::State<S>) -> Result<Option<&LowRank<S>>> {
        if self.hessian.is_none() && self.declared.has_hessian {
            let source = format!("the result of {}.hessian", self.declared.name);
            let call = |py: Python| {
                let returned =
                    self.hooks.get(py)?.invoke_method("hessian", (State::new(py, context, state, None)?,))?;
                low_rank(&returned, context.space.len(), &source)
            };
            self.hessian = Some(context.space.agreed(in_python(call))?);
        }
        Ok(self.hessian.as_ref())
    }
}

impl<S: Number> Rule<S> for PythonRule<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut rules::State<S>) -> Result<Option<S>> {
        self.renew()?;
        let space = &context.space;
        if self.declared.has_direction {
            let call = |py: Python| {
                let (p, product) = with_product(
                    self.hooks.get(py)?.invoke_method("direction", (State::new(py, context, state, None)?,))?,
                );
                let read = |vector: Any| S::returned(&vector, space.len(), &self.direction_source);
                Ok((read(p)?, product.filter(|_| context.operator.is_some()).map(read).transpose()?))
            };
            let (p, product) = context.space.agreed(in_python(call))?;
            space.copy(&mut state.p, (*p).as_ref());
            self.has_product = product.map(|product| space.copy(&mut state.hp, (*product).as_ref())).is_some();
        } else if let Some(hessian) = self.hessian(context, state)? {
            let mut negated = hessian.inverted(space, |column| context.preconditioner.new_image(space, column))?;
            (negated.scale, negated.core) = (-negated.scale, negated.core.mapv(|entry| -entry));
            negated.apply(space, &state.g, &context.preconditioner.new_image(space, &state.g)?, &mut state.p)?;
        }
        self.solved = self.hessian.take().filter(|_| !self.declared.has_direction && !context.external_steps);
        Ok(None)
    }

    fn has_product(&self) -> bool {
        self.has_product
    }

    fn update(&mut self, context: &Context<S>, state: &rules::State<S>, _: &Proposal<S>) -> Result<()> {
        let solved = self.solved.take().filter(|_| !state.is_bent);
        if !self.declared.has_update {
            return Ok(());
        }
        let call = |py: Python| {
            self.hooks.get(py)?.invoke_method("update", (Step::object(py, context, state, solved)?,)).map(drop)
        };
        context.space.agreed(in_python(call))
    }

    fn forget(&mut self) {
        (self.stale, self.hessian) = (true, None);
    }

    /// A plugin may count on one `update` for each step so far, so it carries on as it is.
    fn restart(&mut self) {
        self.hessian = None;
    }

    fn matrix(&mut self, context: &Context<S>, state: &rules::State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        match form {
            Form::Hessian => Ok(self.hessian(context, state)?.cloned()),
            Form::Inverse => Ok(None),
        }
    }

    fn traits(&self) -> Traits {
        Traits {
            has_matrix: self.declared.has_hessian,
            needs_exact_steps: self.declared.needs_exact_steps,
            is_newton_like: self.declared.is_newton_like,
            ..Traits::default()
        }
    }
}

pub struct PythonPolicy {
    pub source: String,
    pub step_size: Py<PyAny>,
    pub shown: Option<Result<State>>,
}

impl<S: Number> StepPolicy<S> for PythonPolicy {
    fn is_user_defined(&self) -> bool {
        true
    }

    fn show(&mut self, context: &Context<S>, state: &rules::State<S>) {
        self.shown = Some(in_python(|py| State::whole(py, context, state)));
    }

    fn step_size(&mut self, line: &dyn steps::Line<S>) -> Result<S> {
        in_python(|py| {
            let number = |value: S| value.to_python(py).map(Bound::unbind);
            let (shared, bits) = (line.shared(), Precision::bits());
            let line = Line {
                point: self.shown.take().expect("a foreign policy is shown its line").map_err(to_python)?,
                iteration: line.iteration(),
                slope: number(line.slope())?,
                curvature: line.curvature().map(number).transpose()?,
                exact: line.curvature().map(|curvature| number(-line.slope() / curvature)).transpose()?,
                probe: Box::new(move |alpha, wants_slope| {
                    let (_precision, step) = (Precision::with_bits(bits), returned_number(alpha, "alpha")?);
                    let number =
                        if wants_slope { shared.probe(&step).map(|(_, slope)| slope) } else { shared.value(&step) };
                    number.map_err(to_python)?.to_python(alpha.py())
                }),
            };
            returned_number(&self.step_size.bind(py).invoke((line,))?, &self.source)
        })
    }
}
