//! Preconditioners that plugins offer to the planner. Plugins state costs in iterations of CG with Jacobi.

use super::{Built, Demand, Entry, Estimate, Input, Method, Preconditioner};
use crate::Result;
use crate::operator::Fingerprint;
use crate::runtime::Space;

/// What a plugin expects of its preconditioner on the present matrix.
#[derive(Clone, Copy, Default)]
pub struct Offer {
    pub set_up: f64,
    /// What it adds to an iteration.
    pub application: f64,
    pub iterations: f64,
}

/// The plugins' side, for one matrix.
pub trait Offers: Send + Sync {
    /// The cheapest offer for these many right-hand sides that has not been taken.
    fn best(&self, solves: f64) -> Result<Option<Offer>>;

    /// Builds what `best` gave last, and gives its name. `None` if the plugin failed.
    fn take(&self, space: &Space) -> Result<Option<(&'static str, Preconditioner<f64>)>>;
}

pub const ENTRY: Entry =
    Entry { name: "plugin", noun: "plugin's M", spans_ranks: false, new: || Box::<Offered>::default() };

#[derive(Default)]
struct Offered(Offer);

impl Method for Offered {
    fn estimate(&mut self, input: Input, demand: &Demand) -> Result<Option<Estimate>> {
        let Some(offers) = input.settings.offers.as_ref().filter(|_| demand.saving > 0.0) else {
            return Ok(None);
        };
        let unit = demand.jacobi_iteration;
        Ok(offers.best(demand.solves)?.map(|offer| {
            self.0 = offer;
            Estimate { set_up: unit * offer.set_up, solve: unit * offer.iterations * (1.0 + offer.application) }
        }))
    }

    fn build(&mut self, input: Input, demand: &Demand) -> Result<Option<Built>> {
        let offers = input.settings.offers.as_ref().expect("it gave an estimate");
        Ok(offers.take(input.space)?.map(|(name, preconditioner)| Built {
            set_up: demand.jacobi_iteration * self.0.set_up,
            application: demand.jacobi_iteration * self.0.application,
            reason: demand.explain(&format!("moved to the plugin {name}")),
            ..Built::new(name, preconditioner)
        }))
    }

    /// A plugin keeps its own `M`, and offers it again.
    fn refresh(&mut self, _: Input, _: &Fingerprint, _: Option<Built>) -> Result<Option<Built>> {
        Ok(None)
    }
}
