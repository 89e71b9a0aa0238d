//! Lua scripts. A script is a command like any other, on the entries of the keys that it declares.
//!
//! | module | job |
//! |---|---|
//! | `cache` | the node's loaded scripts |
//! | `engine`, `sandbox.lua` | a worker's interpreter: what a script can reach, and its bounds |
//! | `calls` | `redis.call`, and undoing it |
//! | `convert` | replies to Lua values, and back |
//! | `patterns`, `json`, `bits` | libraries. Lua's own patterns could not be interrupted |

mod bits;
mod cache;
mod calls;
mod convert;
mod engine;
mod json;
mod patterns;

use std::sync::Arc;

use super::keyspace::is_flush_mode;
use super::{Call, Outcome, Refusal, integer};
use crate::server::Session;
pub(crate) use cache::Scripts;
use cache::{Digest, Script};
pub(crate) use engine::Engine;

pub(super) fn eval(call: Call<'_, '_>) -> Outcome {
    run(call, true, compile)
}

pub(super) fn eval_ro(call: Call<'_, '_>) -> Outcome {
    run(call, false, compile)
}

pub(super) fn evalsha(call: Call<'_, '_>) -> Outcome {
    run_loaded(call, true)
}

pub(super) fn evalsha_ro(call: Call<'_, '_>) -> Outcome {
    run_loaded(call, false)
}

fn run_loaded(call: Call<'_, '_>, may_write: bool) -> Outcome {
    fn missing() -> Refusal {
        Refusal::coded("NOSCRIPT No matching script. Please use EVAL.")
    }
    if call.arguments[1].len() != size_of::<Digest>() {
        return Err(missing());
    }
    run(call, may_write, |session, digest| {
        session.shared().scripts.find(digest).ok_or_else(missing)
    })
}

fn run(
    call: Call<'_, '_>,
    may_write: bool,
    obtain: fn(&Session, &[u8]) -> Result<Arc<Script>, Refusal>,
) -> Outcome {
    match usize::try_from(integer(&call.arguments[2])?) {
        Err(_) => return Err(Refusal::other("Number of keys can't be negative")),
        Ok(count) if count > call.arguments.len() - 3 => {
            return Err(Refusal::other("Number of keys can't be greater than number of args"));
        }
        Ok(_) => {}
    }
    let (session, script) = (call.session, obtain(call.session, &call.arguments[1])?);
    if script.declares_writes == Some(true) && !may_write {
        return Err(Refusal::other("Can not execute a script with write flag using *_ro command."));
    }
    session.context.engine()?.run(&script, may_write && script.declares_writes != Some(false), call)
}

fn compile(session: &Session, source: &[u8]) -> Result<Arc<Script>, Refusal> {
    let (scripts, digest) = (&session.shared().scripts, cache::digest(source));
    if let Some(known) = scripts.find(&digest) {
        return Ok(known);
    }
    let script = Script::new(source)?;
    session.context.engine()?.compile(&script)?;
    Ok(scripts.add(script))
}

pub(super) async fn load(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let script = compile(session, &arguments[2])?;
    tell_peers(session, Scripts::notice(Some(&arguments[2]))).await;
    reply.bulk(script.digest);
    Ok(())
}

pub(super) async fn flush(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !is_flush_mode(arguments, 2) {
        return Err(Refusal::other("SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    let notice = Scripts::notice(None);
    session.shared().scripts.heed(notice.clone());
    tell_peers(session, notice).await;
    reply.ok();
    Ok(())
}

/// A client behind a load balancer may run a script on another node than it loaded it on.
async fn tell_peers(session: &Session, notice: Vec<u8>) {
    // A transaction must not wait, so its notice stays on this node.
    if !session.is_in_exec.get() {
        let membership = session.shared().membership.clone();
        tokio::task::spawn_blocking(move || membership.notify_peers(notice))
            .await
            .expect("a notice does not panic");
    }
}

pub(super) fn exists(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    reply.array(arguments.len() - 2);
    arguments
        .from(2)
        .for_each(|digest| reply.flag(session.shared().scripts.find(digest).is_some()));
    Ok(())
}

pub(super) fn kill(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !session.shared().scripts.kill() {
        return Err(Refusal::coded("NOTBUSY No scripts in execution right now."));
    }
    reply.ok();
    Ok(())
}

pub(super) fn function_flush(Call { arguments, mut reply, .. }: Call<'_, '_>) -> Outcome {
    if arguments.len() > 3 {
        return Err(Refusal::misused_subcommand(arguments));
    } else if !is_flush_mode(arguments, 2) {
        return Err(Refusal::other("FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    reply.ok();
    Ok(())
}
