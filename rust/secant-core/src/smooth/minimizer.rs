//! A minimisation, from one evaluation to the next.

use super::Goal;
use super::accuracy::Accuracy;
use super::base::Base;
use super::bounds::Confinement;
use super::evaluations::{Answer, Evaluate, Evaluations, Ledger, Point, Request};
use super::ray::Heading;
use super::stopping::Test;
use crate::precond::{self, Preconditioner};
use crate::rules::{Context, Rule, State};
use crate::runtime::Vector;
use crate::saved::{Save, Saved, saved_as, saved_fields};
use crate::steps::StepPolicy;
use crate::{Error, Result, Status};

/// A first gradient whose square lies outside this range is rescaled.
const ORDINARY_SQUARES: std::ops::Range<f64> = 1e-40..1e40;

/// Why [`Minimizer::advance`] has returned.
#[derive(Clone, Copy, PartialEq, Eq, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Next {
    /// It waits for [`Minimizer::tell`].
    Evaluation,
    /// It has taken a step.
    Step,
    /// It waits for [`Minimizer::refit`].
    Refit,
    /// It waits for [`Minimizer::rebase`].
    Matrix,
    End,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, strum::IntoStaticStr, strum::EnumString)]
#[strum(serialize_all = "snake_case")]
pub(super) enum Phase {
    /// `state.x` is yet to be evaluated.
    #[default]
    Start,
    /// The stopping tests are due.
    Review,
    /// A new `B₀` is due.
    Renewal,
    Direction,
    Search,
    /// The last checks, before the run ends as `ending` says.
    Conclusion,
    Refit,
    End,
}

saved_as!(Phase: Text, |phase| <&str>::from(phase).into(), |name: String| name.parse().ok());

/// Where the run is, apart from the point.
#[derive(Default)]
pub(super) struct Progress {
    pub phase: Phase,
    pub ending: Option<(Status, String)>,
    /// The steps since the rule was last reset.
    pub learnt: usize,
    pub last_decrease: Option<f64>,
    pub heading: Heading,
    /// The direction is the engine's own, in the metric of the measured curvature.
    pub is_probe: bool,
    /// The policy as it was when the search began, if it has run since.
    pub policy: Saved,
    /// The step that the policy has chosen, whose gradient may still be wanted.
    pub chosen: Option<f64>,
    /// The directions in a row that the policy has rejected, and the fingerprint of the last.
    pub rejections: (usize, u64),
    /// A power of two that multiplies `B₀⁻¹`.
    pub factor: Option<f64>,
    /// A diagonal `B₀⁻¹` that the run has chosen for itself.
    pub scaling: Vector<f64>,
}

saved_fields!(Progress: phase, ending, learnt, last_decrease, heading, is_probe, policy, chosen, rejections, factor, scaling);

pub struct Minimizer {
    pub context: Context<f64>,
    pub state: State<f64>,
    pub rule: Box<dyn Rule<f64>>,
    /// The gradients are finite differences.
    pub is_estimated: bool,
    /// A search may have to run again, so a plugin's policy is copied before each.
    pub is_resumable: bool,
    pub(super) policy: Box<dyn StepPolicy<f64>>,
    pub(super) goal: Goal,
    pub(super) evaluations: Evaluations,
    pub(super) confinement: Option<Confinement>,
    pub(super) base: Option<Box<Base>>,
    pub(super) progress: Progress,
    pub(super) test: Test,
    /// Only the default test and the probes need it.
    pub(super) accuracy: Option<Accuracy>,
}

impl Minimizer {
    pub fn new(
        mut context: Context<f64>,
        (rule, policy): (Box<dyn Rule<f64>>, Box<dyn StepPolicy<f64>>),
        x0: &[f64],
        mut goal: Goal,
    ) -> Result<Self> {
        if rule.traits().needs_exact_steps {
            let advice = "this rule needs exact steps on a quadratic. Of its family, sympcgs and vsr1 can minimise";
            return Err(Error::Invalid(advice.into()));
        }
        let state = State::at(context.space.copy_of(x0)?, Vector::default(), f64::NAN);
        let confinement = goal.bounds.clone().map(Confinement::new);
        let mut given = || std::mem::replace(&mut context.preconditioner, Preconditioner::identity());
        let base = goal.source.take().map(|source| Box::new(Base::new(source, given())));
        let (evaluations, progress, test, accuracy) = Default::default();
        Ok(Self {
            context,
            state,
            rule,
            is_estimated: false,
            is_resumable: true,
            policy,
            goal,
            evaluations,
            confinement,
            base,
            progress,
            test,
            accuracy,
        })
    }

    /// Goes on until the caller is needed, or a step has been taken. After an error, it can be called again.
    pub fn advance(&mut self, evaluate: Option<Evaluate>) -> Result<Next> {
        let mut waits = self.evaluations.ledger()?.awaited.is_some();
        while !waits {
            let iteration = self.state.iteration;
            let done = match self.progress.phase {
                Phase::Start => self.begin(),
                Phase::Review => self.review(),
                Phase::Renewal => match self.measure_base() {
                    Ok(false) => return Ok(Next::Matrix),
                    measured => measured.map(drop),
                },
                Phase::Direction => self.choose_direction(),
                Phase::Search => self.search(evaluate.clone()),
                Phase::Conclusion => self.conclude(),
                Phase::Refit => return Ok(Next::Refit),
                Phase::End => return Ok(Next::End),
            };
            let mut is_abandoned = false;
            if done.is_err() {
                let ledger = &mut *self.evaluations.ledger()?;
                is_abandoned = std::mem::take(&mut ledger.is_abandoned);
                waits = is_abandoned && ledger.awaited.is_some();
            }
            match done {
                Ok(()) | Err(Error::Pending) => {}
                Err(_) if is_abandoned => {}
                Err(Error::Halt(status, cause)) => self.recover(status, cause)?,
                Err(error @ Error::Memory { .. }) if iteration > 0 => {
                    self.end(Status::Breakdown, format!("{error}. Raise it, or use l-bfgs"));
                }
                Err(error) => return Err(error),
            }
            if self.state.iteration > iteration && self.state.step_size != 0.0 {
                return Ok(Next::Step);
            }
        }
        Ok(Next::Evaluation)
    }

    pub fn request(&self) -> Result<Option<Request>> {
        Ok(self.evaluations.ledger()?.request())
    }

    pub fn tell(&mut self, answer: Answer<&[f64]>) -> Result<()> {
        self.evaluations.ledger()?.record(&self.context.space, answer)
    }

    /// Goes on from this point, with an objective that may have changed. The rule keeps what it can of the curvature.
    pub fn restart(&mut self, x: &[f64]) -> Result<()> {
        self.rewind_policy()?;
        self.state = State {
            x: self.context.space.copy_of(x)?,
            g: Vector::default(),
            value: None,
            trial: None,
            ..self.state.clone()
        };
        let ledger = &mut *self.evaluations.ledger()?;
        *ledger = Ledger::with_spares(std::mem::take(&mut ledger.spares));
        let Progress { phase, ending, is_probe, rejections, .. } = &mut self.progress;
        (*phase, *ending, *is_probe, *rejections) = Default::default();
        self.rule.restart();
        self.base.iter_mut().for_each(|base| base.restart());
        Ok(())
    }

    pub(super) fn value(&self) -> f64 {
        self.state.value.unwrap_or(f64::NAN)
    }

    /// The whole of it.
    pub fn gradient(&self) -> &Vector<f64> {
        self.confinement.as_ref().map_or(&self.state.g, |confinement| &confinement.gradient)
    }

    /// Makes a point that no step has led to the iterate.
    pub(super) fn move_to(&mut self, Point { x, value, g }: Point) -> Result<()> {
        let Self { context: Context { space, .. }, confinement, state, .. } = self;
        (state.gg, state.x, state.g, state.value) = (space.dot(&g, &g)?, x, g, Some(value));
        confinement.as_mut().map_or(Ok(()), |confinement| confinement.hold(space, state, Vector::default()))
    }

    pub(super) fn start_afresh(&mut self) {
        self.rule.forget();
        (self.progress.learnt, self.progress.last_decrease, self.progress.rejections) = Default::default();
    }

    pub(super) fn end(&mut self, status: Status, message: String) {
        (self.progress.phase, self.progress.ending) = (Phase::End, Some((status, message)));
    }

    /// Has the rule start from this diagonal `B₀⁻¹`, unless the user has given one.
    pub(super) fn rescale(&mut self, scaling: &Vector<f64>) {
        let is_own = self.context.preconditioner.is_identity() || self.has_own_scaling();
        if is_own && self.policy.searches() && self.context.safeguard("B0 was fitted to the scales of the variables") {
            (self.progress.factor, self.progress.scaling) = (None, scaling.clone());
            self.install_scaling();
        }
    }

    fn has_own_scaling(&self) -> bool {
        self.progress.factor.is_some() || !self.progress.scaling.is_empty()
    }

    fn install_scaling(&mut self) {
        if let Some(factor) = self.progress.factor {
            self.context.preconditioner = Preconditioner::identity().scaled(factor);
        } else if !self.progress.scaling.is_empty() {
            self.context.preconditioner = precond::of_inverse_diagonal(self.progress.scaling.clone());
            self.context.has_provisional_base = true;
        }
    }

    pub(super) fn begin(&mut self) -> Result<()> {
        let point = {
            let ledger = &mut *self.evaluations.ledger()?;
            let at = ledger.at(&self.context.space, self.state.x.clone())?;
            ledger.settle_at(at)
        };
        self.move_to(point)?;
        // A first direction of about unit length keeps the rules' inner products within range.
        let (gg, is_unscaled) = (self.state.gg, self.context.preconditioner.is_identity() && self.state.iteration == 0);
        let is_extreme = gg.is_normal() && !ORDINARY_SQUARES.contains(&gg);
        if is_extreme && is_unscaled && self.context.safeguard("B0 was scaled to suit the size of the gradient") {
            self.progress.factor = Some((-gg.sqrt().log2().round()).exp2());
            self.install_scaling();
        }
        self.test = Test::new(&self.context.space, &self.state)?;
        self.accuracy = (self.goal.gtol.is_none() || self.goal.may_probe).then(|| Accuracy::new(&self.state));
        self.progress.phase = Phase::Review;
        Ok(())
    }

    /// What the rule has learnt may be at fault for a step that failed, so `B₀` gets a try before the run ends.
    fn recover(&mut self, status: Status, cause: String) -> Result<()> {
        let is_of_step = matches!(self.progress.phase, Phase::Direction | Phase::Search | Phase::Review)
            && matches!(status, Status::PrecisionLimit | Status::Breakdown | Status::NonFinite);
        self.measure_steepening()?;
        self.measure_failed_line()?;
        self.evaluations.ledger()?.clear_line();
        self.progress.policy = Saved::Nothing;
        if status == Status::BadPreconditioner && self.progress.phase != Phase::Renewal && self.shift_base()? {
            self.progress.phase = Phase::Review;
        } else if !is_of_step {
            self.end(status, cause);
        } else if self.progress.is_probe && self.test.rule_gain.is_some() {
            (self.progress.phase, self.progress.is_probe) = (Phase::Review, false);
            self.end_probe(0.0)?;
        } else if self.progress.learnt > 0
            && !self.progress.is_probe
            && self.context.safeguard("a step failed, so the rule started afresh")
        {
            self.start_afresh();
            self.progress.phase = Phase::Review;
        } else {
            self.stall(status, cause)?;
        }
        Ok(())
    }

    /// Undoes what an unfinished search has done to the policy.
    fn rewind_policy(&mut self) -> Result<()> {
        std::mem::take(&mut self.progress.policy).present().map_or(Ok(()), |before| self.policy.load(before))
    }
}

impl Save for Minimizer {
    fn save(&self) -> Result<Saved> {
        // A search that is under way will run again, from the policy that `progress` holds.
        let policy = if let Saved::Nothing = self.progress.policy { self.policy.save()? } else { Saved::Nothing };
        Ok(Saved::of_fields([
            ("state", self.state.save()?),
            ("rule", self.rule.save()?),
            ("policy", policy),
            ("evaluations", self.evaluations.ledger()?.save()?),
            ("bounds", self.confinement.as_ref().map_or(Ok(Saved::Nothing), Save::save)?),
            ("base", self.base.as_ref().map_or(Ok(Saved::Nothing), |base| base.save())?),
            ("progress", self.progress.save()?),
            ("test", self.test.save()?),
            ("accuracy", self.accuracy.save()?),
            ("context", self.context.save()?),
        ]))
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        self.state.load(saved.field("state")?)?;
        self.progress.load(saved.field("progress")?)?;
        self.install_scaling();
        if let Some(base) = &mut self.base
            && let Some(inverse) = base.load(&self.context.space, saved.field("base")?)?
        {
            self.context.preconditioner = inverse;
        }
        self.context.load(saved.field("context")?)?;
        self.rule.attach(&self.context);
        self.rule.load(saved.field("rule")?)?;
        self.policy.attach(&self.context);
        saved.field("policy")?.present().map_or(Ok(()), |policy| self.policy.load(policy))?;
        self.evaluations.ledger()?.load(saved.field("evaluations")?)?;
        self.confinement.iter_mut().try_for_each(|confinement| confinement.load(saved.field("bounds")?))?;
        self.test.load(saved.field("test")?)?;
        self.accuracy.load(saved.field("accuracy")?)
    }
}
