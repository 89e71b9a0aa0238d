//! Steps 2 to 8 of a save, as the leader orders them.

use locokv_store::clock::unix_seconds;
use locokv_store::{Partition, Stamp};

use crate::rpc::{SaveError, Step, StepResult};
use crate::state::{DiskId, PartitionSet, Save, SaveId, View};

/// `run` has every member take a step. This gives the save that is to be recorded.
pub(crate) fn run_steps(
    view: &View,
    id: SaveId,
    is_frozen: bool,
    mut run: impl FnMut(Step) -> Vec<StepResult>,
) -> Result<Save, SaveError> {
    let mut run_on_all = |step| {
        run(step).into_iter().try_fold(Stamp::default(), |latest, output| {
            Ok::<_, SaveError>(latest.max(output?.stamp))
        })
    };
    run_on_all(Step::Begin { epoch: view.epoch, is_frozen })?;
    let (start, mut unix_seconds_then, mut end) = (run_on_all(Step::Stamp)?, unix_seconds(), None);
    run_on_all(Step::Write(id, start))?;
    if !is_frozen {
        unix_seconds_then = unix_seconds();
        let stamp = *end.insert(run_on_all(Step::Stamp)?.max(start));
        run_on_all(Step::Cut(stamp))?;
    }
    run_on_all(Step::Release)?;
    let files = files_to_record(view, run(Step::Sync))?;
    Ok(Save { id, epoch: view.epoch, unix_seconds: unix_seconds_then, files, start, end })
}

/// The files of a save that has been synced, or the error that keeps it from being recorded.
fn files_to_record(
    view: &View,
    synced: Vec<StepResult>,
) -> Result<Vec<(DiskId, PartitionSet)>, SaveError> {
    let files: Vec<_> = synced.iter().flatten().filter_map(|output| output.file).collect();
    let is_covered = |partition: Partition| {
        !view.placements[partition.index()].is_serving()
            || files.iter().any(|(_, partitions)| partitions.contains(partition))
    };
    for error in synced.into_iter().filter_map(Result::err) {
        let is_enough = view.halt.is_some() && Partition::all().all(is_covered);
        if !(is_enough && matches!(error, SaveError::Failed(_))) {
            return Err(error);
        }
        tracing::warn!("{error}. The other nodes' snapshots have all its keys");
    }
    Ok(files)
}
