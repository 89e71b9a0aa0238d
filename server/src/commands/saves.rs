//! Commands about snapshots.

use super::{Call, Outcome, Refusal};
use crate::server::{Session, Shared};
use locokv_cluster::{Coverage, Health};

pub(super) async fn save(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    save_now(session).await.map(|()| reply.ok())
}

pub(super) async fn save_now(session: &Session) -> Outcome {
    let membership = session.shared().membership.clone();
    let saving = tokio::task::spawn_blocking(move || membership.save(Coverage::Everything));
    Ok(saving.await.expect("a save does not panic")?)
}

pub(super) fn bgsave(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let membership = &session.shared().membership;
    if arguments.len() > 2 || !arguments.from(1).all(|word| word.eq_ignore_ascii_case(b"schedule"))
    {
        return Err(Refusal::Syntax);
    }
    membership.check_savable()?;
    if membership.health().is_saving {
        return Err(Refusal::other("Background save already in progress"));
    }
    membership.save_in_background(Coverage::Everything);
    reply.status("Background saving started");
    Ok(())
}

pub(super) fn lastsave(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.integer(last_save(session.shared(), &session.shared().membership.health()) as i64);
    Ok(())
}

/// Before the first save, Redis gives the time at which it started.
pub(super) fn last_save(shared: &Shared, health: &Health) -> u64 {
    if health.saves > 0 { health.last_save_unix_seconds } else { shared.started_unix_seconds }
}
