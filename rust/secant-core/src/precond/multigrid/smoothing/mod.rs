//! What is done on a level itself: smoothing, or on the last level a direct solve.

mod chebyshev;
mod coarsest;

pub use chebyshev::Smoother;
pub use coarsest::Coarsest;
