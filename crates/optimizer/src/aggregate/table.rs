//! Groups and their accumulators.

use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, new_empty_array};
use datafusion::arrow::compute::{cast, concat};
use datafusion::arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::logical_expr::{EmitTo, GroupsAccumulator};
use datafusion::physical_expr::GroupsAccumulatorAdapter;

use super::grouper::Grouper;
use super::{Call, GroupSpec};
use crate::runtime::{batch_of, bytes_of, compact, pick, take_rows};

/// The two stages of one aggregate.
pub(super) struct Stages {
    pub(super) first: GroupSpec,
    pub(super) second: GroupSpec,
    pub(super) batch_rows: usize,
}

impl Stages {
    pub(super) fn state_schema(&self) -> &SchemaRef {
        &self.first.schema
    }

    /// The results for states that are each of a different group.
    pub(super) fn finish(&self, states: RecordBatch) -> Result<RecordBatch> {
        let (spec, rows) = (&self.second, states.num_rows());
        if spec.gives_states {
            return batch_of(&spec.schema, states.columns().to_vec(), rows);
        }
        let groups: Vec<usize> = (0..rows).collect();
        let mut columns = states.columns()[..spec.keys.len()].to_vec();
        for call in &spec.calls {
            let mut accumulator = accumulator(call)?;
            accumulator.merge_batch(&pick(&states, &call.arguments), &groups, rows)?;
            columns.push(accumulator.evaluate(EmitTo::All)?);
        }
        batch_of(&spec.schema, columns, rows)
    }
}

fn accumulator(call: &Call) -> Result<Box<dyn GroupsAccumulator>> {
    let function = call.function.clone();
    match function.groups_accumulator_supported() {
        true => function.create_groups_accumulator(),
        false => Ok(Box::new(GroupsAccumulatorAdapter::new(move || {
            function.create_accumulator()
        }))),
    }
}

pub(super) struct GroupTable {
    stages: Arc<Stages>,
    pub(super) grouper: Grouper,
    accumulators: Vec<Box<dyn GroupsAccumulator>>,
    /// The determined keys of the groups, in the lots in which those appeared.
    carried: Vec<RecordBatch>,
    carried_bytes: usize,
    groups: Vec<usize>,
}

impl GroupTable {
    pub(super) fn new(stages: &Arc<Stages>, can_pack: bool) -> Result<Self> {
        let spec = &stages.second;
        let types = spec
            .deciding_keys()
            .into_iter()
            .map(|key| spec.schema.field(key).data_type().clone());
        Ok(Self {
            grouper: Grouper::new(types.collect(), can_pack)?,
            accumulators: spec.calls.iter().map(accumulator).collect::<Result<_>>()?,
            stages: stages.clone(),
            carried: Vec::new(),
            carried_bytes: 0,
            groups: Vec::new(),
        })
    }

    /// `batch` is an input of the stage `spec`.
    pub(super) fn add(&mut self, spec: &GroupSpec, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let columns = |determined| {
            let keys = spec
                .keys
                .iter()
                .filter(move |key| key.is_determined == determined);
            keys.map(|key| key.column).collect::<Vec<_>>()
        };
        let known = self.grouper.len();
        if !self
            .grouper
            .assign(&pick(batch, &columns(false)), &mut self.groups)?
        {
            let stages = self.stages.clone();
            let packed = std::mem::replace(self, Self::new(&stages, false)?);
            self.add(&stages.second, &packed.into_states()?)?;
            return self.add(spec, batch);
        }
        let (count, determined) = (self.grouper.len(), columns(true));
        if count > known && !determined.is_empty() {
            let mut rows = vec![0; count - known];
            for (row, group) in self
                .groups
                .iter()
                .enumerate()
                .filter(|(_, group)| **group >= known)
            {
                rows[group - known] = row as u32;
            }
            let values = compact(take_rows(&batch.project(&determined)?, rows)?)?;
            self.carried_bytes += bytes_of(&values);
            self.carried.push(values);
        }
        for (call, accumulator) in spec.calls.iter().zip(&mut self.accumulators) {
            let values = pick(batch, &call.arguments);
            if spec.takes_states {
                accumulator.merge_batch(&values, &self.groups, count)?;
            } else {
                let filter = call
                    .filter
                    .map(|filter| as_boolean_array(batch.column(filter)))
                    .transpose()?;
                accumulator.update_batch(&values, &self.groups, filter, count)?;
            }
        }
        Ok(())
    }

    pub(super) fn bytes(&self) -> usize {
        let accumulators = self
            .accumulators
            .iter()
            .map(|accumulator| accumulator.size());
        self.grouper.bytes() + self.carried_bytes + accumulators.sum::<usize>()
    }

    pub(super) fn into_states(self) -> Result<RecordBatch> {
        let stages = self.stages.clone();
        self.into_rows(&stages.first)
    }

    /// The output of the stage `spec`.
    pub(super) fn into_rows(mut self, spec: &GroupSpec) -> Result<RecordBatch> {
        let rows = self.grouper.len();
        if rows == 0 {
            return Ok(RecordBatch::new_empty(spec.schema.clone()));
        }
        let (mut deciding, mut carried) = (self.grouper.into_keys()?.into_iter(), 0..);
        let mut columns: Vec<ArrayRef> = Vec::new();
        for (key, field) in spec.keys.iter().zip(spec.schema.fields()) {
            let values = match key.is_determined.then(|| carried.next()).flatten() {
                Some(column) => {
                    let lots = self
                        .carried
                        .iter()
                        .map(|lot| cast(lot.column(column), field.data_type()));
                    let lots = lots.collect::<Result<Vec<_>, _>>()?;
                    Some(concat(
                        &lots.iter().map(Arc::as_ref).collect::<Vec<&dyn Array>>(),
                    )?)
                }
                None => deciding.next(),
            };
            columns.push(values.unwrap_or_else(|| new_empty_array(field.data_type())));
        }
        for accumulator in &mut self.accumulators {
            match spec.gives_states {
                true => columns.extend(accumulator.state(EmitTo::All)?),
                false => columns.push(accumulator.evaluate(EmitTo::All)?),
            }
        }
        batch_of(&spec.schema, columns, rows)
    }
}
