//! A sparse Hessian from differences of the gradient, on a pattern that is given or has to be found.
//!
//! An [`Estimator`] never evaluates anything. It hands out displacements and is told their differences, so it can be saved
//! between any two. A survey comes first, and fits the steps. Then come the search for the pattern, or the probes of a
//! dense part, where those are needed; and last a difference for each colour. An estimate that fails its check sends it
//! back to the survey.

mod calibration;
mod detection;
mod low_rank;
mod pattern;
mod steps;
mod substitution;
mod survey;
#[cfg(test)]
mod tests;

use calibration::{ACCURATE, ACCURATE_FOR_DETECTION, Calibration};
use detection::{Detection, Progress};
pub use pattern::Pattern;
pub use steps::Site;
use substitution::{MOST_COLOURS, Partition, Recovered};
use survey::{Findings, Survey};

use crate::Result;
use crate::kernels::blocks;
use crate::runtime::Vector;
use crate::saved::{damaged, saved_as, saved_fields};
use crate::sparse::Csr;
use crate::sparse::graph::Colouring;

/// With a larger relative error of the differences, substitution and peeling would add up too much of it.
const MOST_NOISE_FOR_SUBSTITUTION: f64 = 1e-4;
/// With a larger error than this, no Hessian is estimated.
const MOST_NOISE: f64 = 5e-3;
/// An estimate passes its check if the mean misfit is below this.
const MOST_MISFIT: f64 = 1e-3;
/// One that fails still serves until the next, if its mean misfit and its worst are below these.
const SLIGHT_MISFIT: [f64; 2] = [5e-3, 0.1];
/// A star colouring keeps each error in its place, so its estimate is of use up to this mean misfit.
const MOST_MISFIT_OF_STARS: f64 = 0.1;
/// The Hessian has a dense part if a survey changes this share of the rows that the pattern keeps out of it.
const DENSE_SHARE: f64 = 0.25;
/// A given pattern is completed as if it were unknown, if this share of the sum of the entries lies outside.
const MOST_OMITTED: f64 = 5e-3;
/// A pattern is searched for at most these many times, as entries that were 0 appear.
const MOST_DETECTIONS: usize = 3;
/// A guessed entry is dropped if it is below this many times the differences' relative error.
const PRUNED: f64 = 10.0;
/// An acyclic colouring takes about this many colours for each entry of a row.
const COLOURS_FOR_EACH_ENTRY: f64 = 0.7;
/// With rows no longer than this, a Hessian takes only a few evaluations.
const SHORT_ROWS: f64 = 12.0;

#[derive(Clone, Copy, Default, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
enum Stage {
    #[default]
    Idle,
    Survey,
    Detection,
    LowRank,
    Colours,
}

saved_as!(Stage: Text, |stage| <&str>::from(stage).into(), |name: String| name.parse().ok());

/// Why there is no Hessian.
#[derive(Clone, Copy, PartialEq, Eq, thiserror::Error, Debug)]
pub enum Failure {
    #[error("the Hessian is dense, or the gradient random")]
    Dense,
    #[error("the Hessian's rows are too long")]
    TooLong,
    #[error("the gradient is too noisy")]
    Noisy,
    #[error("the Hessian is far from the pattern")]
    Unfit,
    #[error("the gradient is NaN or infinite next to the iterate")]
    Undefined,
}

/// What an [`Estimator`] asks for, or gives.
pub enum Next {
    /// The change of the gradient over this displacement is wanted.
    Difference(Vector<f64>),
    /// A survey has ended, so the caller may think again about the cost. It goes on by calling again.
    Surveyed,
    Hessian(Csr<f64>),
    Failure(Failure),
}

#[derive(Default)]
pub struct Estimator {
    /// It has no rows while it is not known.
    pattern: Pattern,
    is_given: bool,
    row_length: f64,
    node_size: usize,
    /// A survey has shown the Hessian to be well conditioned.
    pub is_dominant: bool,
    has_dense_part: bool,
    /// A survey has met a dense column.
    has_dense_column: bool,
    /// The pattern has entries that may not be the Hessian's, which the next estimate will show.
    has_guesses: bool,
    /// The pattern has failed its check, or is not known, and no stencil mends that.
    needs_detection: bool,
    /// The differences are too rough for substitution, or the pattern too incomplete.
    needs_stars: bool,
    detections: usize,
    /// The estimates that have failed their check.
    failures: usize,
    calibration: Calibration,
    /// It follows from the pattern, so it is not saved.
    partition: Option<Partition>,

    stage: Stage,
    steps: Vector<f64>,
    /// Each variable's displacement in the difference of its colour.
    moves: Vector<f64>,
    /// Those of the present stage.
    differences: Vec<Vector<f64>>,
    detection: Option<Detection>,
}

saved_fields!(Estimator:
    pattern, is_given, row_length, node_size, is_dominant, has_dense_part, has_dense_column, has_guesses, needs_detection, needs_stars,
    detections, failures, calibration, stage, steps, moves, differences, detection);

impl Estimator {
    pub fn new(pattern: Option<Pattern>) -> Self {
        let (is_given, pattern) = (pattern.is_some(), pattern.unwrap_or_default());
        Self { row_length: pattern.mean_row(), node_size: 1, pattern, is_given, ..Self::default() }
    }

    /// Forgets all but a given pattern.
    pub fn reset(&mut self) {
        *self = Self::new(self.is_given.then(|| std::mem::take(&mut self.pattern)));
    }

    /// Drops a measurement that is under way, as the point or the function has changed.
    pub fn abandon(&mut self) {
        if self.stage == Stage::Survey {
            self.calibration.surveys = 0;
        }
        self.enter(Stage::Idle);
    }

    /// The mean entries of a row; 0 while nothing is known of them.
    pub fn row_length(&self) -> f64 {
        self.row_length
    }

    /// Whether the pattern is given, and a Hessian takes only a few evaluations.
    pub fn is_cheap(&self) -> bool {
        self.is_given && self.row_length <= SHORT_ROWS
    }

    /// About how many differences each Hessian takes, once the pattern is known.
    pub fn colours(&self) -> f64 {
        COLOURS_FOR_EACH_ENTRY * self.row_length + 1.0
    }

    /// About how many differences the next Hessian will take.
    pub fn evaluations(&self) -> f64 {
        let (nodes, length) = (self.steps.len() / self.node_size, self.row_length / self.node_size as f64);
        let search = self.needs_detection.then(|| detection::evaluations(nodes, length, self.calibration.noise));
        self.colours() + search.unwrap_or(0.0) + if self.calibration.surveys == 0 { 2.0 } else { 0.0 }
    }

    /// `difference` answers the last call, if that asked for one.
    pub fn next(&mut self, site: Site, difference: Option<Vector<f64>>) -> Result<Next> {
        match (difference, &mut self.detection) {
            (Some(difference), _) if !blocks::all_finite(&difference) => return Ok(Next::Failure(Failure::Undefined)),
            (Some(difference), Some(detection)) => detection.record(&difference),
            (difference, _) => self.differences.extend(difference),
        }
        loop {
            let next = match self.stage {
                Stage::Idle => self.begin(site)?,
                Stage::Survey => self.survey(site)?,
                Stage::Detection => self.detect(site)?,
                Stage::LowRank => self.probe_dense_part(site)?,
                Stage::Colours => self.measure(site)?,
            };
            if let Some(next) = next {
                return Ok(next);
            }
        }
    }

    fn enter(&mut self, stage: Stage) {
        (self.stage, self.differences, self.detection) = (stage, Vec::new(), None);
    }

    fn set_pattern(&mut self, pattern: Pattern) {
        (self.pattern, self.partition) = (pattern, None);
    }

    fn use_stars(&mut self) {
        (self.needs_stars, self.partition) = (true, None);
    }

    /// Colours the pattern unless that has been done. It fails if that takes too many colours.
    fn colour(&mut self, site: Site) -> Result<()> {
        if self.partition.is_none() {
            let kind = if self.needs_stars { Colouring::Star } else { Colouring::Acyclic };
            self.partition = Partition::new(site.space, &self.pattern, |j| site.is_fixed(j), kind)?;
        }
        Ok(())
    }

    /// Turns to the first stage that is due.
    fn begin(&mut self, site: Site) -> Result<Option<Next>> {
        self.steps = self.calibration.steps(site)?;
        if self.calibration.surveys == 0 {
            self.enter(Stage::Survey);
        } else if self.needs_detection {
            let (choices, length) = ([self.node_size, self.detections], self.row_length / self.node_size as f64);
            self.enter(Stage::Detection);
            self.detection = Some(Detection::new(site, &self.steps, choices, length, self.calibration.noise)?);
        } else if self.has_dense_part {
            self.enter(Stage::LowRank);
        } else {
            return self.begin_colours(site, &[]);
        }
        Ok(None)
    }

    fn survey(&mut self, site: Site) -> Result<Option<Next>> {
        self.is_given.then(|| self.colour(site)).transpose()?;
        let given = self.partition.as_ref().filter(|_| self.is_given);
        if self.is_given && given.is_none() {
            return Ok(Some(Next::Failure(Failure::TooLong)));
        }
        let may_move = |j: usize| self.steps[j] > 0.0 && !given.is_some_and(|given| given.is_long(j));
        let survey = Survey::new(site, self.has_dense_column, may_move);
        let [first, second] = match (&self.differences[..], given) {
            ([first], None) if survey.row_length(first, 1).is_none() => {
                self.enter(Stage::Survey);
                return Ok(std::mem::replace(&mut self.has_dense_column, true).then_some(Next::Failure(Failure::Dense)));
            }
            // The check of a few colours tells whether their steps need fitting, for little more than a survey costs.
            ([first], Some(given))
                if self.is_cheap() && self.failures == 0 && survey.outside(site, given, first)[0] == 0.0 =>
            {
                (self.calibration.surveys, self.is_dominant) = (1, survey.is_dominant(&given.pattern, first));
                self.enter(Stage::Idle);
                return Ok(Some(Next::Surveyed));
            }
            ([first, second], _) => [first.clone(), second.clone()],
            (taken, _) => {
                return survey.displacement(site, &self.steps, !taken.is_empty()).map(Next::Difference).map(Some);
            }
        };
        let rows = given.map_or_else(|| (0..first.len()).collect(), |given| survey.rows_in(&given.pattern));
        let findings = survey.findings(&rows, [&first, &second]);
        match given {
            _ if !self.calibration.is_best(findings.noise) => {}
            None => self.guess_pattern(site, (&survey, &findings), &second)?,
            Some(given) => {
                let [share_of_rows, share_of_sum] = survey.outside(site, given, &second);
                self.has_dense_part = share_of_rows > DENSE_SHARE;
                if !self.has_dense_part && share_of_sum > MOST_OMITTED {
                    (self.is_given, self.calibration.surveys) = (false, 0);
                    self.pattern = self.pattern.symmetrised(site.space, |_| false)?;
                    self.enter(Stage::Idle);
                    return Ok(None);
                }
            }
        }
        self.end_survey(site, &findings)
    }

    /// Takes the size of the nodes and the length of the rows from a survey, and the pattern itself if that is a stencil.
    fn guess_pattern(
        &mut self,
        site: Site,
        (survey, findings): (&Survey, &Findings),
        difference: &[f64],
    ) -> Result<()> {
        self.node_size = survey::node_size(difference);
        self.row_length = survey.row_length(difference, self.node_size).unwrap_or(difference.len() as f64);
        // A pattern that has failed its check gets another try if it grows, or if the steps were at fault.
        let mut is_worth_a_try = match self.calibration.surveys {
            0 => self.pattern.rows() > 0 && findings.noise.relative > ACCURATE && self.failures <= MOST_DETECTIONS,
            _ => !self.needs_detection,
        };
        if let Some((nodes, size)) = findings.stencil(site.space)?.filter(|_| self.detections == 0) {
            let joined = nodes.of_variables(site.space, size, &self.pattern)?;
            if joined.columns.len() > self.pattern.columns.len() {
                (self.node_size, self.has_guesses, is_worth_a_try) = (size, size > 1, true);
                self.set_pattern(joined);
            }
        }
        self.needs_detection = !is_worth_a_try;
        Ok(())
    }

    /// Begins another with other steps, if its differences were not accurate.
    fn end_survey(&mut self, site: Site, findings: &Findings) -> Result<Option<Next>> {
        let accurate = if self.needs_detection { ACCURATE_FOR_DETECTION } else { ACCURATE };
        if self.calibration.record(site, findings.noise, accurate) {
            self.enter(Stage::Survey);
            return self.calibration.steps(site).map(|steps| self.steps = steps).map(|()| None);
        }
        self.enter(Stage::Idle);
        let noise = self.calibration.noise.relative;
        if noise > MOST_NOISE_FOR_SUBSTITUTION {
            self.use_stars();
        }
        Ok(Some(match self.needs_detection {
            true if self.row_length > MOST_COLOURS as f64 => Next::Failure(Failure::TooLong),
            true if noise > MOST_NOISE_FOR_SUBSTITUTION || blocks::is_single(site.g) => Next::Failure(Failure::Noisy),
            _ if noise > MOST_NOISE => Next::Failure(Failure::Noisy),
            _ => Next::Surveyed,
        }))
    }

    fn detect(&mut self, site: Site) -> Result<Option<Next>> {
        match self.detection.as_mut().ok_or_else(damaged)?.next(site.space)? {
            Progress::Displacement(displacement) => Ok(Some(Next::Difference(displacement))),
            Progress::Done(nodes) => {
                let nodes = nodes.symmetrised(site.space, |_| false)?;
                self.set_pattern(nodes.of_variables(site.space, self.node_size, &self.pattern)?);
                (self.needs_detection, self.detections, self.has_guesses) = (false, self.detections + 1, true);
                self.begin_colours(site, &[])
            }
        }
    }

    fn probe_dense_part(&mut self, site: Site) -> Result<Option<Next>> {
        self.colour(site)?;
        let Some(partition) = &self.partition else { return Ok(Some(Next::Failure(Failure::TooLong))) };
        let taken = self.differences.len();
        match low_rank::range(partition, &self.differences).filter(|range| !range.is_empty()) {
            Some(range) => self.begin_colours(site, &range),
            None if taken <= low_rank::MOST_RANK => {
                low_rank::displacement(site, partition, &self.steps, taken).map(Next::Difference).map(Some)
            }
            // The dense part may yet be too weak to matter.
            None => {
                self.has_dense_part = false;
                self.use_stars();
                self.begin_colours(site, &[])
            }
        }
    }

    /// `range` is that of the dense part.
    fn begin_colours(&mut self, site: Site, range: &[Vector<f64>]) -> Result<Option<Next>> {
        self.colour(site)?;
        let Some(partition) = &self.partition else { return Ok(Some(Next::Failure(Failure::TooLong))) };
        let (steps, is_random) = (&self.steps, |j: usize| !range.is_empty() || partition.is_long(j));
        let step =
            |j: usize| if is_random(j) { site.random_step(j, steps[j], 0) } else { site.inwards(j, 2.0 * steps[j]) };
        self.moves = site.space.tabulate(steps.len(), step)?;
        if !range.is_empty() {
            low_rank::project(partition, range, &mut self.moves);
        }
        self.moves.iter_mut().zip(site.x).for_each(|(step, x)| *step = (x + *step) - x);
        self.row_length = partition.pattern.mean_row();
        self.enter(Stage::Colours);
        Ok(None)
    }

    fn measure(&mut self, site: Site) -> Result<Option<Next>> {
        self.colour(site)?;
        let (partition, taken) = (self.partition.as_ref().ok_or_else(damaged)?, self.differences.len());
        if taken < partition.count {
            let (colour, moves) = (&partition.colour[..], &self.moves[..]);
            let entry = |j: usize| if colour[j] == taken as u32 { moves[j] } else { 0.0 };
            return site.space.tabulate(moves.len(), entry).map(Next::Difference).map(Some);
        }
        let Recovered { mut matrix, diagonal, misfit: [mean, worst] } =
            partition.recover(site.space, &self.moves, std::mem::take(&mut self.differences))?;
        self.enter(Stage::Idle);
        if mean > if self.needs_stars { MOST_MISFIT_OF_STARS } else { MOST_MISFIT } {
            if !self.mend(site, &diagonal)? {
                return Ok(Some(Next::Failure(Failure::Unfit)));
            } else if mean > SLIGHT_MISFIT[0] || worst > SLIGHT_MISFIT[1] {
                return Ok(None);
            }
        }
        if std::mem::take(&mut self.has_guesses) {
            let least = PRUNED * self.calibration.noise.relative;
            let pattern;
            (pattern, matrix) = pattern::pruned(site.space, &matrix, self.node_size, least)?;
            self.row_length = pattern.mean_row();
            self.set_pattern(pattern);
        }
        Ok(Some(Next::Hessian(matrix)))
    }

    /// Prepares the next remedy for an estimate that has failed its check, if one is left.
    fn mend(&mut self, site: Site, diagonal: &[f64]) -> Result<bool> {
        self.failures += 1;
        // In float32, a search for the missing entries would decode only noise.
        if !self.is_given && blocks::is_single(site.g) {
            return Ok(false);
        }
        let may_search = !self.is_given && self.detections < MOST_DETECTIONS && !self.needs_stars;
        if self.calibration.learn_units(site.space, diagonal)? || may_search || self.failures == 1 {
            self.calibration.surveys = 0;
        } else if self.needs_stars {
            return Ok(false);
        } else {
            self.use_stars();
        }
        Ok(true)
    }
}
