//! Rules and step policies, from the `(kind, *arguments)` tuples that their Python classes give.

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyList, PyString};
use secant_core::rules::{
    Broyden, Callback, Cg, Correction, Gradients, Lbfgs, LimitedMemory, Parameter, Phi, Rule, Selection,
    SmoothTwoVector, TwoVector,
};
use secant_core::steps::{Armijo, Exact, Schedule, StepPolicy, Wolfe};

use crate::errors::in_python;
use crate::number::{Any, Number};
use crate::plugins::{PythonPolicy, PythonRule, low_rank};
use crate::state::{State, Step};

/// When a callable parameter is asked: before a direction, or just after a step.
#[derive(Clone, Copy)]
enum Moment {
    Direction,
    Update,
}

fn callback<S: Number, T>(
    function: &Any,
    moment: Moment,
    read: impl Fn(&Any, usize) -> PyResult<T> + Send + 'static,
) -> Callback<S, T> {
    let function = function.clone().unbind();
    Box::new(move |context, state| {
        context.space.agreed(in_python(|py| {
            let shown = match moment {
                Moment::Direction => Bound::new(py, State::new(context, state, None))?.into_any(),
                Moment::Update => Step::object(py, context, state)?,
            };
            read(&function.bind(py).call1((shown,))?, context.space.len())
        }))
    })
}

/// Python has checked the value, or wrapped the callable so that it checks each result.
fn parameter<S: Number, T: 'static>(
    value: &Any,
    moment: Moment,
    read: fn(&Any) -> PyResult<T>,
) -> PyResult<Parameter<S, T>> {
    match value.is_callable() {
        true => Ok(Parameter::Dynamic(callback(value, moment, move |value, _| read(value)))),
        false => read(value).map(Parameter::Fixed),
    }
}

fn numbers<S: Number>(values: &Any) -> PyResult<Vec<S>> {
    values.cast::<PyList>()?.iter().map(|value| S::from_python(&value)).collect()
}

fn selection(value: &Any) -> PyResult<Selection> {
    let (first, last, listed) = value.extract()?;
    Ok(Selection { first, last, listed })
}

fn correction<S: Number>(value: &Any) -> PyResult<Correction<S>> {
    Ok(match value.cast::<PyString>() {
        Ok(name) if name == "vsr1" => Correction::RankOne,
        Ok(_) => Correction::SymmetricPcg,
        Err(_) => Correction::Given(callback(value, Moment::Direction, |v, len| low_rank(v, len, "the result of v"))),
    })
}

fn unknown(kind: &str) -> PyErr {
    PyValueError::new_err(format!("the engine has nothing called {kind:?}"))
}

pub fn rule<S: Number>(recipe: &Any) -> PyResult<Box<dyn Rule<S>>> {
    let parts: Vec<Any> = recipe.extract()?;
    let number = |value, moment| parameter(value, moment, S::from_python);
    let chosen = |value| parameter(value, Moment::Direction, selection);
    let rho = |value| parameter(value, Moment::Direction, numbers);
    Ok(match (parts[0].extract::<&str>()?, &parts[1..]) {
        ("cg", []) => Box::new(Cg::default()),
        ("two-vector", [sigma]) => Box::new(TwoVector::new(given_sigma(sigma)?)),
        ("broyden", [phi, scale, scaling]) => {
            let phi = if phi.is_none() { Phi::RankOne } else { Phi::Given(number(phi, Moment::Update)?) };
            Box::new(Broyden::new(phi, number(scale, Moment::Update)?, scaling.extract()?))
        }
        ("l-bfgs", [memory, scaling]) => {
            Box::new(Lbfgs::new(parameter(memory, Moment::Update, |value| value.extract())?, scaling.extract()?))
        }
        ("limited-memory", [v, keep, basis, weights]) => {
            let basis = (!basis.is_none()).then(|| chosen(basis)).transpose()?;
            Box::new(LimitedMemory::new(correction(v)?, chosen(keep)?, basis, rho(weights)?))
        }
        ("gradients", [keep, weights, delta]) => {
            Box::new(Gradients::new(chosen(keep)?, rho(weights)?, number(delta, Moment::Direction)?))
        }
        ("python", [factory]) => Box::new(PythonRule::new(factory)?),
        (kind, _) => return Err(unknown(kind)),
    })
}

/// The rule for a general function, where `two-vector` has a form of its own.
pub fn smooth_rule(recipe: &Any) -> PyResult<Box<dyn Rule<f64>>> {
    match recipe.extract::<(String, Any)>() {
        Ok((kind, sigma)) if kind == "two-vector" => Ok(Box::new(SmoothTwoVector::new(given_sigma(&sigma)?))),
        _ => rule(recipe),
    }
}

fn given_sigma<S: Number>(sigma: &Any) -> PyResult<Option<Parameter<S>>> {
    (!sigma.is_none()).then(|| parameter(sigma, Moment::Direction, S::from_python)).transpose()
}

pub fn policy<S: Number>(recipe: &Any) -> PyResult<Box<dyn StepPolicy<S>>> {
    let parts: Vec<Any> = recipe.extract()?;
    Ok(match (parts[0].extract::<&str>()?, &parts[1..]) {
        ("exact", []) => Box::new(Exact),
        ("armijo", [c1, shrink]) => Box::new(Armijo { c1: S::from_python(c1)?, shrink: S::from_python(shrink)? }),
        ("wolfe", [c1, c2]) => Box::new(Wolfe { c1: c1.extract()?, c2: c2.extract()? }),
        ("schedule", [values]) => Box::new(Schedule(numbers(values)?)),
        ("python", [source, step_size]) => {
            Box::new(PythonPolicy { source: source.extract()?, step_size: step_size.clone().unbind() })
        }
        (kind, _) => return Err(unknown(kind)),
    })
}
