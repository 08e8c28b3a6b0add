//! What a rule is given: the setting of the run, and the point that it has reached.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, OnceLock};

use crate::layouts::DirectionUpdate;
use crate::operator::Operator;
use crate::precond::{Preconditioner, advice_for_diagonal};
use crate::runtime::{Space, Vector};
use crate::saved::{Save, Saved, saved_fields};
use crate::scalar::Scalar;
use crate::{Error, Event, Result, Status};

#[derive(Clone, Default)]
pub struct State<S> {
    /// The steps taken so far.
    pub iteration: usize,
    pub x: Vector<S>,
    pub g: Vector<S>,
    /// `gᵀg`
    pub gg: S,
    /// The latest direction; empty before the first.
    pub p: Vector<S>,
    /// `H p`, or `y / α` for a general function. Free for other uses once `update` has returned.
    pub hp: Vector<S>,
    pub step_size: S,
    /// `f(x)`, for a general function.
    pub value: Option<S>,
    /// With bounds, 1 for a free variable, and 0 for one that is held, where `g` is 0 too. Empty otherwise.
    pub free: Vector<S>,
    /// A bound has changed the latest step, so `p` may not be the rule's own, nor `α hp` the change of `g`.
    pub is_bent: bool,
    /// For a general function, the measured error of a difference between two values.
    pub noise: f64,
    /// For a general function, the slope and the curvature along the latest step.
    pub taken: Option<[S; 2]>,
    /// The last point that the policy tried before it rejected the latest direction.
    pub trial: Option<Box<State<S>>>,
}

saved_fields!(State<S>: iteration, x, g, gg, p, hp, step_size, value, free, is_bent, trial);

impl<S: Scalar> State<S> {
    pub fn at(x: Vector<S>, g: Vector<S>, gg: S) -> Self {
        Self { x, g, gg, ..Self::default() }
    }
}

/// What is minimised.
#[derive(Clone)]
pub enum Task<S> {
    /// A quadratic with this Hessian, as in `solve`.
    Quadratic(Arc<dyn Operator<S>>),
    /// A function known by its values and gradients, as in `minimize`.
    General,
}

#[derive(Clone)]
pub struct Context<S> {
    pub space: Space,
    pub preconditioner: Preconditioner<S>,
    pub task: Task<S>,
    pub exact_steps: bool,
    /// The caller chooses the steps, as a trust-region method does, and expects the plain update.
    pub external_steps: bool,
    /// A callback reads `state.p` after every step.
    pub observed: bool,
    /// Negative curvature, of `H` or of `B₀`, ends the run. SciPy's `cg` carries on.
    pub definite: bool,
    /// The method may depart from its published form, with a note.
    pub safeguards: bool,
    /// `B₀` is a diagonal that the run has guessed, so a rule that learns one may start from it.
    pub has_provisional_base: bool,
    /// How often a minimisation has replaced `B₀`. What was computed with an earlier one is out of date.
    pub bases: usize,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Tally {
    products: AtomicUsize,
    inner_applications: AtomicUsize,
    has_positive_curvature: AtomicBool,
    doubts_preconditioner: AtomicBool,
    failed_curvature: OnceLock<f64>,
    notes: Mutex<Vec<String>>,
    events: Mutex<Vec<Event>>,
}

impl<S: Scalar> Context<S> {
    pub fn new(space: Space, preconditioner: Preconditioner<S>, task: Task<S>) -> Self {
        Self {
            space,
            preconditioner,
            task,
            exact_steps: false,
            external_steps: false,
            observed: false,
            definite: true,
            safeguards: true,
            has_provisional_base: false,
            bases: 0,
            tally: Arc::default(),
        }
    }

    pub fn is_general(&self) -> bool {
        matches!(self.task, Task::General)
    }

    /// The Hessian, for code that runs on quadratics only.
    pub fn operator(&self) -> &Arc<dyn Operator<S>> {
        match &self.task {
            Task::Quadratic(operator) => operator,
            Task::General => unreachable!("a general function has no operator"),
        }
    }

    /// Counts a product, and returns the operator for it.
    fn counted(&self) -> Result<&dyn Operator<S>> {
        self.count_products(1);
        (!self.is_general())
            .then(|| &**self.operator())
            .ok_or_else(|| Error::Invalid("only a quadratic has an operator".into()))
    }

    pub fn multiply(&self, v: &[S], out: &mut [S]) -> Result<()> {
        self.counted()?.apply(&self.space, v, out)
    }

    pub fn multiply_as_given(&self, v: &[S], out: &mut [S]) -> Result<()> {
        self.counted()?.apply_as_given(&self.space, v, out)
    }

    pub fn curvature(&self, update: DirectionUpdate<S>, p: &mut [S], hp: &mut [S]) -> Result<S> {
        self.counted()?.curvature(&self.space, update, p, hp)
    }

    /// Removes the part of `v` in the null space that the matrix's graph shows.
    pub fn keep_in_range(&self, v: &mut [S]) -> Result<()> {
        let null_space = self.operator().null_space(&self.space);
        if let Some((null_space, v)) = null_space.zip(S::native_mut(v)) {
            v.copy_from_slice(&null_space.in_range(&self.space, v)?);
        }
        Ok(())
    }

    pub fn count_products(&self, count: usize) {
        // One thread counts, and a locked addition would wait for the sweep's stores.
        self.tally.products.store(self.products() + count, Relaxed);
    }

    pub fn products(&self) -> usize {
        self.tally.products.load(Relaxed)
    }

    /// Tells the user of a choice that was made for them, once.
    pub fn note(&self, note: impl Into<String>) {
        let (note, mut notes) = (note.into(), self.tally.notes.lock().expect("notes are never poisoned"));
        if !notes.contains(&note) {
            notes.push(note);
        }
    }

    /// Records a decision of the planner, and tells the user of it.
    pub fn record(&self, event: Event) {
        self.tally.events.lock().expect("events are never poisoned").push(event);
        self.note(event.to_string());
    }

    pub fn events(&self) -> Vec<Event> {
        self.tally.events.lock().expect("events are never poisoned").clone()
    }

    /// Whether the safeguard that `note` tells of may act. If so, it leaves that note.
    pub fn safeguard(&self, note: &str) -> bool {
        if self.safeguards {
            self.note(note);
        }
        self.safeguards
    }

    /// Whether to learn from a step with this `pᵀy`. Unless that is positive, `B` would be indefinite.
    pub fn learns_from(&self, curvature: &S) -> bool {
        curvature.is_positive()
            || !(curvature.is_zero() || self.safeguard("a step without positive curvature was not learnt from"))
    }

    /// The steps suggest that `M` varies, or is not symmetric.
    pub fn doubt_preconditioner(&self) {
        self.tally.doubts_preconditioner.store(true, Relaxed);
    }

    pub fn doubts_preconditioner(&self) -> bool {
        self.tally.doubts_preconditioner.load(Relaxed)
    }

    /// Counts the applications of `M` that gave a product with `B₀`.
    pub fn count_inner_solve(&self, applications: usize) {
        self.tally.inner_applications.fetch_add(applications, Relaxed);
    }

    pub fn notes(&self) -> Vec<String> {
        let mut notes = self.tally.notes.lock().expect("notes are never poisoned").clone();
        let count = self.tally.inner_applications.load(Relaxed);
        notes.extend((count > 0).then(|| format!("b0 took {count} applications of M in inner solves")));
        notes
    }

    /// Checks `gᵀB₀⁻¹g` for a gradient that is not zero.
    #[inline]
    pub fn check_gz(&self, gz: &S) -> Result<()> {
        if !gz.is_finite() {
            return Err(Status::NonFinite.because("the preconditioner M returned NaN or infinity"));
        }
        if gz.is_zero() || (self.definite && !gz.is_positive()) {
            let cause = format!("M is not positive definite: r^T M r = {:.3e}. Use another M, or none", gz.to_f64());
            return Err(Status::BadPreconditioner.because(cause));
        }
        Ok(())
    }

    #[inline]
    pub fn check_step(&self, step: &S) -> Result<()> {
        if step.is_finite() { Ok(()) } else { Err(Status::NonFinite.because("the step size is NaN or infinite")) }
    }

    /// Checks `pᵀH p` for a direction that is not zero.
    #[inline]
    pub fn check_curvature(&self, curvature: &S) -> Result<()> {
        if !curvature.is_finite() {
            return Err(Status::NonFinite.because("a product with the matrix, or the direction, holds NaN or infinity"));
        }
        if curvature.is_zero() || (self.definite && !curvature.is_positive()) {
            return Err(self.not_positive_definite(curvature));
        }
        self.tally.has_positive_curvature.store(true, Relaxed);
        Ok(())
    }

    /// The `pᵀH p` that has ended the run, if one has.
    pub fn failed_curvature(&self) -> Option<f64> {
        self.tally.failed_curvature.get().copied()
    }

    #[cold]
    fn not_positive_definite(&self, curvature: &S) -> Error {
        self.tally.failed_curvature.get_or_init(|| curvature.to_f64());
        let diagonal = self.operator().stored().and_then(|matrix| matrix.diagonal(&self.space).ok());
        let is_first_sign = !curvature.is_zero() && !self.tally.has_positive_curvature.load(Relaxed);
        let advice = advice_for_diagonal(diagonal.as_deref().unwrap_or_default(), is_first_sign);
        Status::NotPositiveDefinite.because(format!(
            "the matrix is not positive definite: a direction p has p^T A p = {:.3e}. {advice}",
            curvature.to_f64()
        ))
    }
}

impl<S: Scalar> Save for Box<State<S>> {
    fn save(&self) -> Result<Saved> {
        (**self).save()
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        (**self).load(saved)
    }
}

/// What the notes are made from, and the count of `B₀`s. The rest follows from the run's options.
impl<S> Save for Context<S> {
    fn save(&self) -> Result<Saved> {
        let Tally { notes, inner_applications, .. } = &*self.tally;
        let notes = notes.lock().expect("notes are never poisoned").save()?;
        Ok(Saved::of_fields([
            ("notes", notes),
            ("inner_applications", inner_applications.load(Relaxed).save()?),
            ("bases", self.bases.save()?),
        ]))
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        self.bases.load(saved.field("bases")?)?;
        self.tally.inner_applications.store(saved.field("inner_applications")?.read()?, Relaxed);
        self.tally.notes.lock().expect("notes are never poisoned").load(saved.field("notes")?)
    }
}
