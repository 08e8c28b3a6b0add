//! Rules written in Python, run inside the Rust loop.

use std::sync::Arc;

use ndarray::Array2;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use secant_core::Result;
use secant_core::fused::{Graph, Lazy, LazyLowRank, Point};
use secant_core::lowrank::LowRank;
use secant_core::rules::{
    self, Context, DeferredInverse, Form, Projection, Proposal, Rule, Traits, advance_plainly, propose_plainly,
};
use secant_core::saved::{Save, Saved, damaged};

use crate::calls::Invoke;
use crate::delegate::Running;
use crate::errors::in_python;
use crate::lender::{Callable, Lender};
use crate::number::{Any, Number, returned_number, returned_vector};
use crate::recipes::RuleRecipe;
use crate::saved::{load_plugin, save_plugin};
use crate::state::{State, Step};
use crate::vector::lazy;

/// The scale, the columns as `read` takes them, and the core of a `secant.LowRank`. `None` is `B₀` itself.
fn parts<S: Number, T>(
    value: &Any,
    source: &str,
    read: impl Fn(&Any, &str) -> PyResult<T>,
) -> PyResult<(S, Vec<T>, Array2<S>)> {
    if value.is_none() {
        return Ok((S::one(), Vec::new(), Array2::from_elem((0, 0), S::zero())));
    }
    let parts = value.py().import("secant._plugins.lowrank")?.invoke_method("parts_of", (value, source))?;
    let (columns, core, scale): (Vec<Any>, Any, Any) = parts.extract()?;
    let (k, column_source) = (columns.len(), format!("a column of U in {source}"));
    let columns = columns.iter().map(|column| read(column, &column_source)).collect::<PyResult<_>>()?;
    let core = S::returned(&core, k * k, &format!("C in {source}"))?;
    let core = Array2::from_shape_fn((k, k), |(i, j)| (*core).as_ref()[i * k + j].clone());
    Ok((returned_number(&scale, source)?, columns, core))
}

pub fn low_rank<S: Number>(value: &Any, len: usize, source: &str) -> PyResult<LowRank<S>> {
    let (scale, columns, core) = parts(value, source, |column, source| returned_vector(column, len, source))?;
    Ok(LowRank { scale, columns, core })
}

/// `secant._plugins.base.RuleTraits`
#[derive(FromPyObject)]
struct Declared {
    name: String,
    has_direction: bool,
    has_hessian: bool,
    has_update: bool,
    needs_exact_steps: bool,
    is_newton_like: bool,
    is_fused: bool,
    is_flexible: bool,
    has_projection: bool,
    tries_unit_step: bool,
    keeps_to_bounds: bool,
    /// The built-in rule that it derives from.
    base: Option<Py<RuleRecipe>>,
}

pub struct PythonRule<S: Number> {
    /// `secant._plugins.working.WorkingCopy`
    hooks: Callable,
    declared: Declared,
    traits: Traits,
    /// The run that it is being loaded into.
    attached: Option<Context<S>>,
    direction_source: String,
    /// The rule is to be replaced by a fresh copy before it is called again.
    stale: bool,
    has_product: bool,
    lazy: LazyState<S>,
}

/// What a fused rule, or one that gives a matrix, has in the graph of lazy vectors.
#[derive(Default)]
struct LazyState<S: Number> {
    graph: Option<Arc<Graph<S>>>,
    /// What a fused rule is shown. On a quadratic it holds the run's vectors, which `flush` hands back.
    point: Option<Point<S>>,
    /// `hessian` is called once for each state, whoever asks.
    hessian: Option<LazyLowRank<S>>,
    /// The matrix that gave the latest direction.
    solved: Option<LazyLowRank<S>>,
    /// The latest columns that came as arrays, by which the next are recognised.
    columns: Vec<Lazy<S>>,
}

/// `p`, and `A p` if a rule has returned both.
fn with_product(returned: Any) -> (Any, Option<Any>) {
    let pair = returned.cast::<PyTuple>().ok().and_then(|tuple| tuple.extract::<(Any, Any)>().ok());
    pair.filter(|(p, _)| p.len().is_ok()).map_or((returned, None), |(p, product)| (p, Some(product)))
}

impl<S: Number> PythonRule<S> {
    pub fn new(factory: &Any, lender: &mut Lender, is_general: bool) -> PyResult<Self> {
        let (hooks, mut declared): (Any, Declared) = factory.invoke(())?.extract()?;
        let mut traits = Traits {
            has_matrix: declared.has_hessian || (is_general && declared.tries_unit_step),
            needs_exact_steps: declared.needs_exact_steps,
            is_newton_like: declared.is_newton_like,
            keeps_to_bounds: declared.keeps_to_bounds,
            is_flexible: declared.is_flexible,
            is_user_defined: true,
            ..Traits::default()
        };
        // On a general function, a subclass's searches start as those of its base do.
        if let Some(base) = declared.base.take().filter(|_| is_general) {
            let base = base.get().build_smooth(factory.py(), &mut Lender::default())?.traits();
            let (has_matrix, needs_exact_steps) = (traits.has_matrix || base.has_matrix, base.needs_exact_steps);
            traits = Traits { has_matrix, needs_exact_steps, overshoots: base.overshoots, ..traits };
        }
        let direction_source = format!("the result of {}.direction", declared.name);
        let (hooks, lazy) = (lender.lend(&hooks), LazyState::default());
        Ok(Self { hooks, declared, traits, attached: None, direction_source, stale: false, has_product: false, lazy })
    }

    /// Calls the built-in rule that it derives from, if that has started.
    fn with_base<T: Send>(&self, body: impl FnOnce(&mut dyn Rule<S>) -> Result<Option<T>> + Send) -> Result<Option<T>> {
        if self.stale || self.declared.has_hessian {
            return Ok(None);
        }
        in_python(|py| {
            let running: Option<PyRef<Running>> = self.hooks.get(py)?.invoke_method("running", ())?.extract()?;
            running.map_or(Ok(None), |running| running.with(py, |delegate| body(delegate.rule())))
        })
    }

    fn renew(&mut self) -> Result<()> {
        if std::mem::take(&mut self.stale) {
            in_python(|py| self.hooks.get(py)?.invoke_method("renew", ()).map(drop))?;
        }
        Ok(())
    }

    fn graph(&mut self, context: &Context<S>) -> Arc<Graph<S>> {
        self.lazy.graph.get_or_insert_with(|| Graph::new(context)).clone()
    }

    /// Whether the steps are taken on the rule's lazy vectors.
    fn owns_steps(&self, context: &Context<S>) -> bool {
        self.declared.is_fused && !context.is_general()
    }

    /// Makes the point of a fused rule that of `state`.
    fn follow(&mut self, context: &Context<S>, state: &rules::State<S>) {
        match &mut self.lazy.point {
            Some(point) => point.follow(state),
            None if self.declared.is_fused => self.lazy.point = Some(Point::of(&self.graph(context), state)),
            None => {}
        }
    }

    /// Calls `direction` or `hessian`, and reads the result.
    fn ask<T>(
        &self,
        hook: &str,
        context: &Context<S>,
        state: &rules::State<S>,
        read: impl FnOnce(Any) -> PyResult<T>,
    ) -> Result<T> {
        context.space.agreed(in_python(|py| {
            let shown = match self.lazy.point.clone() {
                Some(point) => State::fused(py, context, state, Point { hp: None, ..point }, None)?,
                None => State::new(py, context, state, None)?,
            };
            read(self.hooks.get(py)?.invoke_method(hook, (shown,))?)
        }))
    }

    fn hessian(&mut self, context: &Context<S>, state: &rules::State<S>) -> Result<Option<&LazyLowRank<S>>> {
        if self.lazy.hessian.is_none() && self.declared.has_hessian {
            let (graph, source) = (self.graph(context), format!("the result of {}.hessian", self.declared.name));
            // A vector of this run is known already. An array may be a column of the last matrix.
            let read = |column: &Any, source: &str| match column.is_instance_of::<crate::vector::Vector>() {
                true => lazy(&graph, column, source).map(Ok),
                false => S::returned(column, context.space.len(), source).map(Err),
            };
            let (scale, columns, core) = self.ask("hessian", context, state, |matrix| parts(&matrix, &source, read))?;
            let arrays: Vec<&[S]> =
                columns.iter().filter_map(|column| column.as_ref().err()).map(|array| (**array).as_ref()).collect();
            self.lazy.columns = graph.recognise(&arrays, &self.lazy.columns)?;
            let mut recognised = self.lazy.columns.iter().cloned();
            let columns = columns.into_iter().filter_map(|column| column.ok().or_else(|| recognised.next())).collect();
            self.lazy.hessian = Some(LazyLowRank { scale, columns, core });
        }
        Ok(self.lazy.hessian.as_ref())
    }

    /// `p`, and `A p` if the rule gives it, for a rule that is fused or gives a matrix.
    fn lazy_direction(&mut self, context: &Context<S>, state: &rules::State<S>) -> Result<(Lazy<S>, Option<Lazy<S>>)> {
        let graph = self.graph(context);
        if self.declared.has_direction {
            self.lazy.hessian = None;
            return self.ask("direction", context, state, |returned| {
                let ((p, product), read) =
                    (with_product(returned), |vector: Any| lazy(&graph, &vector, &self.direction_source));
                Ok((read(p)?, product.filter(|_| !context.is_general()).map(read).transpose()?))
            });
        }
        let g = self.lazy.point.as_ref().map_or_else(|| graph.adopt(state.g.clone()), |point| point.g.clone());
        let p = self.hessian(context, state)?.expect("a rule has a direction or a matrix").direction(context, &g)?;
        self.lazy.solved = self.lazy.hessian.take().filter(|_| !context.external_steps);
        Ok((p, None))
    }

    fn tell(&mut self, context: &Context<S>, state: &rules::State<S>) -> Result<()> {
        // With a diagonal `M`, `B₀` is cheap, and the old columns are better freed.
        let needs_matrix = !context.preconditioner.is_identity() && context.preconditioner.diagonal().is_none();
        let solved = self.lazy.solved.take().filter(|_| needs_matrix && !state.is_bent);
        if !self.declared.has_update {
            return Ok(());
        }
        let plain = solved.as_ref().filter(|_| self.lazy.point.is_none()).map(LazyLowRank::evaluated).transpose()?;
        context.space.agreed(in_python(|py| {
            let shown = match self.lazy.point.clone() {
                Some(point) => State::fused(py, context, state, point, solved)?,
                None => State::solved_by(py, context, state, plain)?,
            };
            self.hooks.get(py)?.invoke_method("update", (Step::object(py, shown)?,)).map(drop)
        }))
    }
}

impl<S: Number> Rule<S> for PythonRule<S> {
    fn direction(&mut self, context: &Context<S>, state: &mut rules::State<S>) -> Result<Option<S>> {
        self.renew()?;
        let space = &context.space;
        if self.declared.has_direction && !self.declared.is_fused {
            let (p, product) = self.ask("direction", context, state, |returned| {
                let ((p, product), read) =
                    (with_product(returned), |vector: Any| S::returned(&vector, space.len(), &self.direction_source));
                Ok((read(p)?, product.filter(|_| !context.is_general()).map(read).transpose()?))
            })?;
            space.copy(&mut state.p, (*p).as_ref());
            self.has_product = product.map(|product| space.copy(&mut state.hp, (*product).as_ref())).is_some();
            self.lazy.hessian = None;
            return Ok(None);
        }
        self.follow(context, state);
        let (graph, (p, _)) = (self.graph(context), self.lazy_direction(context, state)?);
        let values = graph.array_of(&p)?;
        // The loop writes these, and would copy one that the rule has kept.
        let (old, hp) = (std::mem::replace(&mut state.p, values), &mut state.hp);
        if !hp.is_unique() && self.declared.is_fused {
            *hp = graph.spare()?;
        }
        self.lazy.point = None;
        graph.give_back(old);
        Ok(None)
    }

    fn has_product(&self) -> bool {
        self.has_product
    }

    fn update(&mut self, context: &Context<S>, state: &rules::State<S>, _: &Proposal<S>) -> Result<()> {
        self.lazy.graph.iter().for_each(|graph| graph.next_iteration());
        (self.lazy.point, self.lazy.hessian) = (None, None);
        self.follow(context, state);
        self.tell(context, state)?;
        self.lazy.graph.iter().try_for_each(|graph| graph.evaluate_kept())
    }

    fn propose(&mut self, context: &Context<S>, state: &mut rules::State<S>) -> Result<Proposal<S>> {
        if !self.owns_steps(context) {
            return propose_plainly(self, context, state);
        }
        self.renew()?;
        self.follow(context, state);
        self.lazy.point.iter_mut().for_each(|point| {
            point.take_from(state);
            point.hp = None;
        });
        let (p, product) = self.lazy_direction(context, state)?;
        self.lazy.point.as_mut().expect("set above").propose(context, p, product)
    }

    fn advance(&mut self, context: &Context<S>, state: &mut rules::State<S>, taken: &Proposal<S>) -> Result<()> {
        if !self.owns_steps(context) {
            return advance_plainly(self, context, state, taken);
        }
        if state.step_size.is_zero() {
            return Ok(());
        }
        let point = self.lazy.point.as_mut().expect("a proposal comes first");
        point.take_from(state);
        point.begin_step(&state.step_size);
        self.tell(context, state)?;
        state.gg = self.lazy.point.as_mut().expect("as above").end_step()?;
        Ok(())
    }

    fn expose(&mut self, context: &Context<S>, state: &mut rules::State<S>) -> Result<()> {
        let owns_steps = self.owns_steps(context);
        self.lazy.point.iter_mut().filter(|_| owns_steps).try_for_each(|point| point.flush(state, true))
    }

    fn flush(&mut self, context: &Context<S>, state: &mut rules::State<S>) -> Result<()> {
        let owns_steps = self.owns_steps(context);
        self.lazy.point.iter_mut().filter(|_| owns_steps).try_for_each(|point| point.flush(state, context.observed))
    }

    fn forget(&mut self) {
        (self.stale, self.lazy) = (true, LazyState::default());
    }

    /// A plugin may count on one `update` for each step so far, so it carries on as it is.
    fn restart(&mut self) {
        self.lazy.hessian = None;
    }

    fn rebase(&mut self, _: &Context<S>) -> Result<()> {
        (self.lazy.hessian, self.lazy.solved) = (None, None);
        Ok(())
    }

    fn matrix(&mut self, context: &Context<S>, state: &rules::State<S>, form: Form) -> Result<Option<LowRank<S>>> {
        if context.is_general() && !self.declared.has_hessian {
            return self.with_base(|base| base.matrix(context, state, form));
        }
        if form == Form::Inverse || !self.declared.has_hessian {
            return Ok(None);
        }
        self.renew()?;
        self.follow(context, state);
        self.hessian(context, state)?.map(LazyLowRank::evaluated).transpose()
    }

    fn deferred_inverse(&self) -> Result<Option<DeferredInverse<S>>> {
        self.with_base(|base| base.deferred_inverse())
    }

    fn projection(&mut self, context: &Context<S>, state: &rules::State<S>) -> Result<Option<Projection<S>>> {
        if !self.declared.has_projection {
            return Ok(None);
        }
        let source = format!("the result of {}.project", self.declared.name);
        let (hooks, shown) =
            in_python(|py| Ok((self.hooks.get(py)?.unbind(), Py::new(py, State::new(py, context, state, None)?)?)))?;
        Ok(Some(Arc::new(move |x| {
            let projected = in_python(|py| {
                S::returned(&hooks.bind(py).invoke_method("project", (&shown, S::copy(py, x)?))?, x.len(), &source)
            })?;
            x.clone_from_slice((*projected).as_ref());
            Ok(())
        })))
    }

    fn attach(&mut self, context: &Context<S>) {
        self.attached = Some(context.clone());
    }

    fn traits(&self) -> Traits {
        self.traits
    }
}

impl<S: Number> Save for PythonRule<S> {
    fn save(&self) -> Result<Saved> {
        if self.stale {
            return Ok(Saved::Nothing);
        }
        let LazyState { graph, point, solved, columns, .. } = &self.lazy;
        Ok(Saved::of_fields([
            ("plugin", in_python(|py| save_plugin(&self.hooks.get(py)?, graph.as_ref()))?),
            ("point", point.as_ref().map_or(Ok(Saved::Nothing), Point::save)?),
            ("solved", solved.as_ref().map_or(Ok(Saved::Nothing), LazyLowRank::save)?),
            ("columns", Saved::List(columns.iter().map(Lazy::save).collect::<Result<_>>()?)),
        ]))
    }

    fn load(&mut self, saved: &Saved) -> Result<()> {
        let graph = Graph::new(&self.attached.take().ok_or_else(damaged)?);
        let Some(saved) = saved.present() else { return Ok(()) };
        let plugin = saved.field("plugin")?;
        in_python(|py| load_plugin(&self.hooks.get(py)?, plugin, &graph))?;
        self.lazy = LazyState {
            point: saved.field("point")?.present().map(|point| Point::restore(&graph, point)).transpose()?,
            solved: saved.field("solved")?.present().map(|matrix| LazyLowRank::restore(&graph, matrix)).transpose()?,
            columns: saved
                .field("columns")?
                .items()?
                .iter()
                .map(|column| graph.restore(column))
                .collect::<Result<_>>()?,
            hessian: None,
            graph: Some(graph),
        };
        Ok(())
    }
}
