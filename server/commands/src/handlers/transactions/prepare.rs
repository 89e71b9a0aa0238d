//! The commands that come before EXEC: WATCH and MULTI, and those that undo them.

use locokv_store::{Entries, Load, Worker};

use crate::dispatch::{Call, Outcome, check_key_length};
use crate::memory::READ_KEY_BYTES;
use crate::refusal::Refusal;

pub(crate) fn multi(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !session.transaction().borrow_mut().begin() {
        return Err(Refusal::other("MULTI calls can not be nested"));
    }
    reply.ok();
    Ok(())
}

pub(crate) fn discard(call: Call<'_, '_>) -> Outcome {
    call.session
        .transaction()
        .borrow()
        .queued()
        .ok_or_else(|| Refusal::other("DISCARD without MULTI"))?;
    unwatch(call)
}

pub(crate) fn unwatch(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.transaction().take();
    reply.ok();
    Ok(())
}

pub(crate) async fn watch(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if session.is_queueing() {
        return Err(Refusal::other("WATCH inside MULTI is not allowed"));
    }
    let (database, mut transaction) = (session.database(), session.transaction().take());
    let mut names: Vec<_> = arguments
        .from(1)
        .filter(|name| !transaction.watches().contains_key(&(database, name.to_vec())))
        .collect();
    names.sort_unstable();
    names.dedup();
    let watching = async |worker: &Worker| {
        let keys: Vec<_> = names.iter().map(|name| worker.key_in(database, name)).collect();
        // This deletes those that have expired, which is then no change to them.
        worker.read_many(&keys, Load::Presence, |_| {}).await?;
        let mut watches: Vec<_> = keys.iter().map(|key| worker.watch(key)).collect();
        let start = |entries: &mut Entries<'_, '_>| {
            watches
                .iter_mut()
                .zip(entries.iter())
                .for_each(|(watch, entry)| watch.start_from(entry))
        };
        worker.read_many(&keys, Load::Presence, start).await.map(|()| watches)
    };
    let watched = async {
        names.iter().try_for_each(|name| check_key_length(name.len(), session))?;
        names.iter().try_for_each(|name| session.reserve_for(&mut transaction, name.len()))?;
        let _heads = session.reserve(names.iter().map(|name| READ_KEY_BYTES + name.len()).sum())?;
        let watches = session.epoch().run(watching).await?;
        transaction.add_watches(names.iter().map(|name| (database, name.to_vec())).zip(watches));
        reply.ok();
        Ok(())
    };
    let outcome: Outcome = watched.await;
    // A client that has sent MULTI and EXEC already must not commit unguarded.
    if outcome.is_err() {
        transaction.fail();
    }
    session.transaction().replace(transaction);
    outcome
}
