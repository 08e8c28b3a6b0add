//! A built-in rule that a plugin calls, one method at a time.

use std::any::Any as AnyType;
use std::sync::Mutex;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyTuple, PyType};
use pyo3::{PyTraverseError, PyVisit};
use secant_core::lowrank::LowRank;
use secant_core::rules::{Cg, Context, Delegate, Form, Rule, State, Task};
use secant_core::runtime::Vector;
use secant_core::saved::{Save, Saved};
use secant_core::{Result, engine};

use crate::approximation::lock;
use crate::errors::{in_rust, to_python};
use crate::lender::Lender;
use crate::number::{Any, Number};
use crate::recipes::RuleRecipe;
use crate::saved::copy_of_held;

/// What a built-in rule has learnt in one run.
#[pyclass(frozen, module = "secant._native")]
pub struct Running {
    /// A `Delegate`; or what one has saved, until a run starts it again.
    delegate: Mutex<Box<dyn AnyType + Send>>,
    lender: Lender,
}

#[pymethods]
impl Running {
    fn __traverse__(&self, visit: PyVisit<'_>) -> std::result::Result<(), PyTraverseError> {
        self.lender.traverse(&visit)
    }

    #[getter]
    fn is_dormant(&self, py: Python<'_>) -> bool {
        lock(py, &self.delegate).is::<Saved>()
    }

    fn __deepcopy__<'py>(this: &Bound<'py, Self>, memo: &Any<'py>) -> PyResult<Any<'py>> {
        copy_of_held(this, memo, &PyTuple::empty(this.py()))
    }

    /// A copy of a rule starts afresh, so this becomes an empty tuple.
    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, ((),)) {
        (py.get_type::<PyTuple>(), ((),))
    }
}

impl Running {
    pub fn new<S: Number>(
        py: Python<'_>,
        context: &Context<S>,
        recipe: &RuleRecipe,
        dormant: Option<&Self>,
    ) -> PyResult<Self> {
        let mut lender = Lender::default();
        let rule: Box<dyn Rule<S>> = match context.task {
            Task::Quadratic(_) => recipe.build(py, &mut lender)?.unwrap_or_else(|| Box::new(Cg::default())),
            Task::General => {
                let rule: Box<dyn AnyType> = Box::new(recipe.build_smooth(py, &mut lender)?);
                *rule.downcast().expect("a general function is in floats")
            }
        };
        if rule.traits().needs_exact_steps && !context.exact_steps {
            return Err(PyValueError::new_err("the built-in rule that this plugin calls needs exact steps"));
        }
        let mut delegate = Delegate::new(rule);
        dormant.map_or(Ok(()), |dormant| delegate.load(&dormant.save(py)?).map_err(to_python))?;
        Ok(Self { delegate: Mutex::new(Box::new(delegate)), lender })
    }

    pub fn dormant(saved: Saved) -> Self {
        Self { delegate: Mutex::new(Box::new(saved)), lender: Lender::default() }
    }

    pub fn save(&self, py: Python<'_>) -> PyResult<Saved> {
        let dormant = lock(py, &self.delegate).downcast_ref::<Saved>().cloned();
        dormant.map_or_else(|| self.with(py, |delegate: &mut Delegate<f64>| delegate.save()), Ok)
    }

    pub fn with<S: Number, T: Send>(
        &self,
        py: Python<'_>,
        body: impl FnOnce(&mut Delegate<S>) -> Result<T> + Send,
    ) -> PyResult<T> {
        let mut delegate = lock(py, &self.delegate);
        let delegate =
            delegate.downcast_mut().ok_or_else(|| PyValueError::new_err("this rule is in use by another run"))?;
        in_rust(py, || body(delegate))
    }

    pub fn direction<S: Number>(&self, py: Python<'_>, context: &Context<S>, state: State<S>) -> PyResult<Vector<S>> {
        self.with(py, |delegate| delegate.direction(context, state))
    }

    pub fn update<S: Number>(&self, py: Python<'_>, context: &Context<S>, state: State<S>) -> PyResult<()> {
        self.with(py, |delegate| delegate.update(context, state))
    }

    pub fn hessian<S: Number>(
        &self,
        py: Python<'_>,
        context: &Context<S>,
        state: State<S>,
    ) -> PyResult<Option<LowRank<S>>> {
        self.with(py, |delegate| {
            delegate.follow_base(context)?;
            let matrix = engine::Approximation::of(delegate.shown_at(&state), context, &state)?;
            matrix.map(|mut matrix| matrix.factors_as_given(Form::Hessian)).transpose()
        })
    }
}
