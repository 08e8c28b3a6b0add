//! A step policy written in Python.

use std::sync::Arc;

use pyo3::prelude::*;
use secant_core::Result;
use secant_core::fused::{Graph, Point};
use secant_core::rules::{self, Context};
use secant_core::scalar::Precision;
use secant_core::steps::{self, StepPolicy};

use crate::calls::Invoke;
use crate::errors::{in_python, to_python};
use crate::line::Line;
use crate::number::{Number, returned_number};
use crate::state::State;

pub struct PythonPolicy<S: Number> {
    pub source: String,
    pub step_size: Py<PyAny>,
    pub is_fused: bool,
    pub graph: Option<Arc<Graph<S>>>,
    pub shown: Option<Result<State>>,
}

impl<S: Number> StepPolicy<S> for PythonPolicy<S> {
    fn is_user_defined(&self) -> bool {
        true
    }

    fn show(&mut self, context: &Context<S>, state: &rules::State<S>) {
        if !self.is_fused {
            self.shown = Some(in_python(|py| State::whole(py, context, state)));
            return;
        }
        let graph = self.graph.get_or_insert_with(|| Graph::new(context));
        graph.next_iteration();
        let point = graph.evaluate_kept().map(|()| Point::of(graph, state));
        self.shown = Some(point.and_then(|point| in_python(|py| State::fused(py, context, state, point, None))));
    }

    fn step_size(&mut self, line: &dyn steps::Line<S>) -> Result<S> {
        in_python(|py| {
            let number = |value: S| value.to_python(py).map(Bound::unbind);
            let (shared, bits) = (line.shared(), Precision::bits());
            let line = Line {
                point: self.shown.take().expect("a foreign policy is shown its line").map_err(to_python)?,
                iteration: line.iteration(),
                slope: number(line.slope())?,
                curvature: line.curvature().map(number).transpose()?,
                exact: line.curvature().map(|curvature| number(-line.slope() / curvature)).transpose()?,
                probe: Box::new(move |alpha, wants_slope| {
                    let (_precision, step) = (Precision::with_bits(bits), returned_number(alpha, "alpha")?);
                    let number =
                        if wants_slope { shared.probe(&step).map(|(_, slope)| slope) } else { shared.value(&step) };
                    number.map_err(to_python)?.to_python(alpha.py())
                }),
            };
            returned_number(&self.step_size.bind(py).invoke((line,))?, &self.source)
        })
    }
}
