//! The offers that preconditioner plugins make to the planner.

use std::collections::BTreeSet;
use std::sync::{Mutex, PoisonError};

use pyo3::prelude::*;
use secant_core::Result;
use secant_core::precond::{Offer, Offers, Preconditioner};
use secant_core::runtime::Space;
use secant_core::session::Selection;

use crate::calls::Invoke;
use crate::errors::in_python;
use crate::recipes::PreconditionerRecipe;

/// A `secant._linear.plugged.Offers`.
pub struct PythonOffers(pub Py<PyAny>);

/// The core's names are static. Each plugin's name is leaked once.
fn interned(name: String) -> &'static str {
    static NAMES: Mutex<BTreeSet<&str>> = Mutex::new(BTreeSet::new());
    let mut names = NAMES.lock().unwrap_or_else(PoisonError::into_inner);
    let name = names.get(name.as_str()).copied().unwrap_or_else(|| name.leak());
    names.insert(name);
    name
}

impl Offers for PythonOffers {
    fn best(&self, solves: f64) -> Result<Option<Offer>> {
        let costs: Option<[f64; 3]> = in_python(|py| self.0.bind(py).invoke_method("best", (solves,))?.extract())?;
        Ok(costs.map(|[set_up, application, iterations]| Offer { set_up, application, iterations }))
    }

    fn take(&self, space: &Space) -> Result<Option<(&'static str, Preconditioner<f64>)>> {
        in_python(|py| {
            let taken: Option<(String, Py<PreconditionerRecipe>)> =
                self.0.bind(py).invoke_method("take", ())?.extract()?;
            let Some((name, recipe)) = taken else {
                return Ok(None);
            };
            let Selection::Given(preconditioner) = recipe.get().selection(py, space)? else {
                unreachable!("a plugin gives its M ready");
            };
            Ok(Some((interned(name), preconditioner)))
        })
    }
}
