//! SCRIPT and FUNCTION: the scripts that a node has loaded.

use std::sync::Arc;

use locokv_lua::{Script, Scripts};

use crate::arguments::is_flush_mode;
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Session;

/// Gives the script with this source, which is cached if it is new.
pub(super) fn compile(session: &Session, source: &[u8]) -> Result<Arc<Script>, Refusal> {
    let (scripts, digest) = (&session.shared().scripts, locokv_lua::digest(source));
    if let Some(known) = scripts.find(&digest) {
        return Ok(known);
    }
    let script = Script::new(source)?;
    session.engine()?.compile(&script)?;
    Ok(scripts.add(script))
}

pub(crate) async fn load(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let script = Script::new(&arguments[2])?;
    session.engine()?.compile(&script)?;
    let digest = script.digest;
    session.shared().scripts.load(script);
    notify_peers(session, Scripts::notice(Some(&arguments[2]))).await;
    reply.bulk(digest);
    Ok(())
}

pub(crate) async fn flush(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !is_flush_mode(arguments, 2) {
        return Err(Refusal::other("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    let notice = Scripts::notice(None);
    session.shared().scripts.apply_notice(notice.clone());
    notify_peers(session, notice).await;
    reply.ok();
    Ok(())
}

/// A client behind a load balancer may run a script on another node than it loaded it on.
async fn notify_peers(session: &Session, notice: Vec<u8>) {
    // A transaction must not wait, so its notice stays on this node.
    if !session.is_in_exec() {
        let membership = session.node().membership().clone();
        tokio::task::spawn_blocking(move || membership.notify_peers(notice))
            .await
            .expect("a notice does not panic");
    }
}

pub(crate) fn exists(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.array(arguments.len() - 2);
    arguments
        .from(2)
        .for_each(|digest| reply.flag(session.shared().scripts.find(digest).is_some()));
    Ok(())
}

pub(crate) fn kill(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !session.shared().scripts.kill() {
        return Err(Refusal::coded("NOTBUSY No scripts in execution right now."));
    }
    reply.ok();
    Ok(())
}

pub(crate) fn function_flush(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    if arguments.len() > 3 {
        return Err(Refusal::misused_subcommand(arguments));
    } else if !is_flush_mode(arguments, 2) {
        return Err(Refusal::other("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    reply.ok();
    Ok(())
}
