//! When to refresh a hierarchy on its saved interpolation, and when to build it anew.
//!
//! If refreshes keep failing at once, saving the interpolation only costs memory and time. So the set-ups that save
//! nothing double in number with each such failure, which is exponential back-off.

use super::SavedTransfers;

/// The back-off ends at `2⁶ - 1` set-ups.
const MOST_DOUBLINGS: u32 = 6;

#[derive(Default)]
pub struct Reuse {
    pub saved: SavedTransfers,
    /// The refreshes that the saved interpolation has served.
    refreshes: usize,
    /// The interpolations in a row that were given up after at most one refresh.
    failures: u32,
    /// The set-ups that are still to save nothing.
    backing_off: u32,
}

impl Reuse {
    pub fn can_refresh(&self) -> bool {
        !self.saved.is_empty()
    }

    /// Begins a set-up, and returns the transfers to follow or fill in, if it is to have any.
    pub fn begin(&mut self, may_save: bool) -> Option<SavedTransfers> {
        let is_refresh = self.can_refresh();
        let saves = is_refresh || (may_save && self.backing_off == 0);
        self.refreshes = if is_refresh { self.refreshes + 1 } else { 0 };
        self.backing_off = self.backing_off.saturating_sub(1);
        saves.then(|| std::mem::take(&mut self.saved))
    }

    /// Drops an interpolation that no longer serves.
    pub fn give_up(&mut self) {
        self.failures = if self.refreshes <= 1 { (self.failures + 1).min(MOST_DOUBLINGS) } else { 0 };
        (self.saved, self.backing_off) = (SavedTransfers::default(), (1 << self.failures) - 1);
    }
}
