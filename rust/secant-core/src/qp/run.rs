//! The course of a run: its steps, its best point, and its end.

use super::convexity::Convexity;
use super::problem::{Evaluation, Problem};
use super::stopping::{Point, Test};
use super::sums::{clamp, length, scaled_length, sums};
use super::systems::{self, Account, Inner, Systems};
use super::{Solution, certificates};
use crate::engine::{Observer, Units};
use crate::precond::Preconditioner;
use crate::rules::{Cg, Context, State, Task};
use crate::runtime::Vector;
use crate::session::{SINGLE_ROUNDED_RTOL, SINGLE_RTOL};
use crate::{Error, Result, Status};

pub const DEFAULT_MAXITER: usize = 1_000;
/// With no tolerance named, the run ends after a step below this share of `x`. That is far below the error that is
/// promised, since a proximal term can shorten a step.
const LAST_STEP: f64 = 1e-6;
/// The error that is promised, as in `solve`.
const ERROR: f64 = 1e-4;
/// Where rounding keeps the steps longer, this error is accepted, as in `solve`.
pub const MOST_ERROR: f64 = 1e-2;
/// Rounding `x` to float32 loosens the tolerance anyway. So with only bounds, float32 data may miss it by this factor.
const EXCESS_IN_SINGLE: f64 = 30.0;

pub struct Run<'a, 'p> {
    pub problem: &'p Problem<'p>,
    systems: Option<Box<dyn Systems + 'p>>,
    pub inner: &'p Inner<'p>,
    pub test: Test,
    observer: &'a mut dyn Observer<f64>,
    history: Vec<f64>,
    /// Of the points that have been judged.
    pub best: Point,
    /// The point with the least scaled residual, and that residual.
    nearest: (Vector<f64>, f64),
    /// The latest interior point.
    pub way: Vector<f64>,
    pub certificate: Option<Vector<f64>>,
    pub notes: Vec<String>,
    /// For an observer.
    latest: Vector<f64>,
}

impl<'a, 'p> Run<'a, 'p> {
    pub fn new(
        problem: &'p Problem<'p>,
        x0: Option<&[f64]>,
        (inner, [rtol, atol]): (&'p Inner<'p>, [f64; 2]),
        observer: &'a mut dyn Observer<f64>,
    ) -> Result<Self> {
        let mut z = problem.whole.zeros()?;
        problem.clip(&mut z);
        let origin = problem.evaluate(&z);
        let size = length(problem.c).max(origin.as_ref().map_or(0.0, |origin| origin.image));
        let has_default_rtol = inner.request.has_default_rtol;
        let rtol = if inner.request.single && has_default_rtol { SINGLE_RTOL } else { rtol };
        let test = Test { rtol, atol, size, is_default: has_default_rtol && atol == 0.0, first_extent: 0.0 };
        // With nothing to compare a residual with, `P(0)` is the answer.
        let first = match x0.filter(|_| size > 0.0 || problem.m > 0) {
            Some(x0) => {
                z[..problem.n].copy_from_slice(x0);
                problem.clip(&mut z);
                test.judge(problem, z.clone())
            }
            None => origin.and_then(|origin| test.judge_with(problem, z.clone(), origin, &z)),
        };
        let (norm, worst) = (f64::NAN, f64::INFINITY);
        let best = match first {
            Err(Error::Halt(..)) => Point {
                z: z.clone(),
                at: Evaluation::default(),
                norm,
                excess: worst,
                above_floor: worst,
                is_excused: false,
                error: worst,
                is_final: false,
            },
            other => other?,
        };
        let (history, nearest, latest) = (vec![best.norm], (z.clone(), worst), z);
        let (systems, way, certificate, notes) = Default::default();
        Ok(Self { problem, systems, inner, test, observer, history, best, nearest, way, certificate, notes, latest })
    }

    /// Returns `Ok` on convergence; any other end is an error with its status.
    pub fn iterate(&mut self, is_warm: bool) -> Result<()> {
        let (problem, start) = (self.problem, self.best.clone());
        if start.norm.is_nan() {
            return Err(Status::NonFinite.because("a product with H holds NaN or infinity"));
        }
        if problem.n == 0 {
            return self.check_multipliers(&Vec::from_iter((0..problem.m).map(|j| -problem.nearest(j, 0.0))));
        }
        self.systems = Some(systems::choose(problem, self.inner)?);
        let convexity = self.check_convexity()?;
        if let Some(i) = problem.runaway {
            self.certificate =
                Some(problem.space.tabulate(problem.n, |j| if j == i { -problem.c[i].signum() } else { 0.0 })?);
            return Err(certificates::unbounded());
        }
        let has_sides = (0..problem.whole.len()).any(|i| problem.is_bounded(i) && !problem.is_fixed(i));
        let may_end_soon = is_warm || start.excess <= 1.0 || convexity == Convexity::Strong || !has_sides;
        if may_end_soon && self.active_set_steps(start.clone(), true)? {
            return Ok(());
        }
        self.interior_steps(start.z, &start.at)
    }

    pub fn systems(&mut self) -> &mut (dyn Systems + 'p) {
        self.systems.as_deref_mut().expect("they are chosen before the first step")
    }

    pub fn steps(&self) -> usize {
        self.history.len() - 1
    }

    pub fn is_done(&self) -> bool {
        let Point { excess, error, is_final, .. } = self.best;
        excess <= 1.0 && (!self.test.is_default || error <= if is_final { MOST_ERROR } else { LAST_STEP })
    }

    /// Whether the best point will do, if no better one can be had.
    pub fn is_acceptable(&self) -> bool {
        let Problem { single, m, .. } = *self.problem;
        let most = if single && self.inner.request.has_default_rtol && m == 0 { EXCESS_IN_SINGLE } else { 1.0 };
        self.is_done() || (self.best.excess <= most && (single || self.best.error <= MOST_ERROR))
    }

    /// Whether it is as accurate as promised, by the length of the step that led to it.
    pub fn is_accurate(&self) -> bool {
        self.is_done() || (self.is_acceptable() && (self.problem.single || self.best.error <= ERROR))
    }

    /// Judges `z`. Its error is taken as the size of the `step` that led to it, in the user's units or in scaled ones.
    pub fn judge_after(&self, z: Vector<f64>, step: &[f64]) -> Result<Point> {
        let (Problem { n, roots, .. }, point) = (self.problem, self.test.judge(self.problem, z)?);
        let [change, size] = [step, &point.z].map(|v| [length(&v[..*n]), scaled_length(&v[..*n], roots)]);
        let error = match self.test.least_extent() {
            _ if change[0] == 0.0 => 0.0,
            least if size[1] < least => change[1] / least,
            _ => (change[0] / size[0]).max(change[1] / size[1]),
        };
        Ok(Point { error: point.error.min(error), ..point })
    }

    pub fn begin_step(&self) -> Result<()> {
        let maxiter = self.inner.request.maxiter.unwrap_or(DEFAULT_MAXITER);
        if self.steps() >= maxiter {
            return Err(Status::MaxIterations.because(format!("not converged after maxiter = {maxiter} steps")));
        }
        self.problem.space.poll()
    }

    /// Keeps this point if it is the best.
    pub fn offer(&mut self, point: &Point) {
        let rank = |point: &Point| (point.excess.max(1.0), point.error, point.norm);
        if rank(point) <= rank(&self.best) || (point.is_final && point.excess <= 1.0 && point.error <= MOST_ERROR) {
            self.best = point.clone();
        }
    }

    /// Ends a step at a point that has been judged.
    pub fn record_point(&mut self, point: &Point) -> Result<()> {
        self.offer(point);
        self.keep_if_nearest(&point.z, &point.at);
        self.show(&point.z, &point.at, point.norm)
    }

    /// Ends a step at an interior point.
    pub fn record(&mut self, z: &Vector<f64>, at: &Evaluation) -> Result<()> {
        let norm = self.keep_if_nearest(z, at);
        self.show(z, at, norm)
    }

    /// Returns the norm of the natural residual, `W (q - P(q - W⁻¹g))`, which needs no guess of the active set.
    fn keep_if_nearest(&mut self, z: &Vector<f64>, at: &Evaluation) -> f64 {
        let Problem { n, lower, upper, weights, inverse_roots, .. } = self.problem;
        let all = [z, &at.values, lower, upper, weights, inverse_roots].map(|vector| vector.split_at(*n));
        let squares = |residual: f64, scale: f64| [residual * residual, (residual * scale).powi(2)];
        let dual =
            sums(all.map(|parts| parts.0), |[x, g, l, u, w, scale]| squares(clamp(g, w * (x - u), w * (x - l)), scale));
        let primal =
            sums(all.map(|parts| parts.1), |[y, q, l, u, w, scale]| squares(clamp(-w * y, q - u, q - l), scale));
        let squares = [dual[0] + primal[0], dual[1] + primal[1]];
        if squares[1] <= self.nearest.1 {
            self.nearest = (z.clone(), squares[1]);
        }
        squares[0].sqrt()
    }

    fn show(&mut self, z: &Vector<f64>, at: &Evaluation, norm: f64) -> Result<()> {
        let Problem { space, n, .. } = *self.problem;
        self.history.push(norm);
        if self.observer.wants_steps() {
            let x = space.tabulate(n, |i| self.problem.nearest(i, z[i]))?;
            let mut state = State::at(x.clone(), space.copy_of(&at.values[..n])?, norm.powi(2));
            state.p = space.combination(&[(1.0, &x), (-1.0, &self.latest[..n])])?;
            (state.iteration, state.step_size, self.latest) = (self.steps(), 1.0, x);
            let context =
                Context::new(space.clone(), Preconditioner::identity(), Task::Quadratic(self.problem.h.clone()));
            self.observer.step(&context, &state, &mut Cg::default(), Units::PLAIN)?;
        }
        self.observer.progress(&self.history, self.test.goal())
    }

    /// The best point with `x` in float32 and still within its bounds.
    fn rounded(&self, test: Test) -> Result<Option<Point>> {
        let (Problem { lower, upper, n, .. }, mut z) = (self.problem, self.best.z.clone());
        for (i, x) in z[..*n].iter_mut().enumerate() {
            let near = *x as f32;
            let mut inside = [near, near.next_up(), near.next_down()].into_iter().map(f64::from);
            let Some(single) = inside.find(|x| x.is_finite() && (lower[i]..=upper[i]).contains(x)) else {
                return Ok(None);
            };
            *x = single;
        }
        let at = crate::error::optional(self.problem.evaluate(&z))?;
        let point = at.map(|at| test.judge_with(self.problem, z, at, &self.best.z)).transpose()?;
        Ok(point.map(|point| Point { error: self.best.error.max(f32::EPSILON.into()), ..point }))
    }

    pub fn finish(mut self, end: Option<Error>) -> Result<Solution> {
        let (problem, &Problem { n, single, .. }) = (self.problem, self.problem);
        let (mut status, mut message, error) = match end {
            None => (Status::Converged, String::new(), None),
            Some(Error::Halt(status, cause)) => (status, cause, None),
            Some(error @ Error::External(_)) => (Status::Stopped, "an exception ended the run".into(), Some(error)),
            Some(error) => return Err(error),
        };
        let mut is_solved = self.is_acceptable();
        if !is_solved && self.nearest.1.is_finite() {
            let mut z = std::mem::take(&mut self.nearest.0);
            problem.clip(&mut z);
            // After an exception, the user's operator is in no state to be called.
            let judged =
                if error.is_none() { crate::error::optional(self.test.judge(problem, z.clone()))? } else { None };
            let norm = self.history[self.steps()];
            self.best =
                judged.unwrap_or(Point { z, at: Evaluation::default(), norm, error: f64::INFINITY, ..self.best });
        }
        let Account { chosen, mut notes } = self.systems.take().map(|systems| systems.report()).unwrap_or_default();
        notes.extend(self.notes.drain(..).chain(problem.h.notes()));
        let (mut is_single, (z, values)) = (false, (&self.best.z[..], &self.best.at.values[..]));
        let reaction = |i: usize| values.get(i).filter(|&&g| problem.is_held(i, z[i], g)).map_or(0.0, |g| -g);
        let multipliers = [Vector::copied(&z[n..])?, Vec::from_iter((0..n).map(reaction)).into()];
        if single && error.is_none() {
            // The looser tolerance is for rounding errors, and must not let rows pass that the run could not meet.
            let is_loose = self.inner.request.has_default_rtol && (is_solved || problem.m == 0);
            let rtol = if is_loose { SINGLE_ROUNDED_RTOL } else { self.test.rtol };
            match self.rounded(Test { rtol, ..self.test })?.filter(|rounded| rounded.excess <= 1.0 || !is_solved) {
                Some(rounded) => (is_solved, self.best, is_single) = (rounded.excess <= 1.0, rounded, true),
                None => notes.push("x is in float64, as float32 cannot meet the tolerance or the bounds".into()),
            }
        }
        let may_pass = matches!(status, Status::Converged | Status::PrecisionLimit)
            || (status == Status::MaxIterations && self.is_done());
        if is_solved && may_pass {
            (status, message) = (Status::Converged, "converged: the projected gradient meets the tolerance".into());
        }
        *self.history.last_mut().expect("the start's") = self.best.norm;
        Ok(Solution {
            x: Vector::copied(&self.best.z[..n])?,
            multipliers,
            certificate: self.certificate,
            is_single,
            status,
            message,
            notes,
            history: self.history,
            relative_error: if status == Status::Converged { self.best.error } else { f64::INFINITY },
            products: problem.products(),
            chosen,
            error,
        })
    }
}

pub fn at_floor() -> Error {
    Status::PrecisionLimit.because("rounding errors keep the projected gradient from falling. Loosen rtol")
}
