//! Commands about snapshots.

use locokv_cluster::Coverage;

use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) async fn save(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    save_now(session).await.map(|()| reply.ok())
}

pub(super) async fn save_now(session: &Session) -> Outcome {
    let membership = session.node().membership().clone();
    let saving = tokio::task::spawn_blocking(move || membership.save(Coverage::Everything));
    Ok(saving.await.expect("a save does not panic")?)
}

pub(crate) fn bgsave(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let membership = session.node().membership();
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

pub(crate) fn lastsave(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.integer(session.node().last_save_unix_seconds() as i64);
    Ok(())
}
