//! EVAL and its variants.

use std::sync::Arc;

use locokv_lua::{Digest, Failure, Run, Script};
use locokv_resp::Reply;
use locokv_store::PageUnavailable;

use super::calls::Calls;
use super::manage::compile;
use crate::arguments::integer;
use crate::dispatch::{Call, Outcome, Scope, Table};
use crate::refusal::Refusal;
use crate::session::Session;

/// A script first runs with this much, and reserves nothing. Only if that is too little does it run
/// again with `limits.script_memory`, which would be too much to reserve for every script.
const FIRST_RUN_BYTES: usize = 4 << 20;
/// Lua's memory, a call's arguments and what a script adds to its keys each have the bound.
const BOUNDED_PARTS: usize = 3;

pub(crate) fn eval(call: Call<'_, '_>, scope: &mut dyn Scope, table: &Table) -> Outcome {
    run(call, scope, table, true, compile)
}

pub(crate) fn eval_ro(call: Call<'_, '_>, scope: &mut dyn Scope, table: &Table) -> Outcome {
    run(call, scope, table, false, compile)
}

pub(crate) fn evalsha(call: Call<'_, '_>, scope: &mut dyn Scope, table: &Table) -> Outcome {
    run_loaded(call, scope, table, true)
}

pub(crate) fn evalsha_ro(call: Call<'_, '_>, scope: &mut dyn Scope, table: &Table) -> Outcome {
    run_loaded(call, scope, table, false)
}

fn run_loaded(
    call: Call<'_, '_>,
    scope: &mut dyn Scope,
    table: &Table,
    may_write: bool,
) -> Outcome {
    fn missing() -> Refusal {
        Refusal::coded("NOSCRIPT No matching script. Please use EVAL.")
    }
    if call.arguments[1].len() != size_of::<Digest>() {
        return Err(missing());
    }
    run(call, scope, table, may_write, |session, digest| {
        session.shared().scripts.find(digest).ok_or_else(missing)
    })
}

fn run(
    call: Call<'_, '_>,
    scope: &mut dyn Scope,
    table: &Table,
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
    let script = obtain(call.session, &call.arguments[1])?;
    if script.declares_writes == Some(true) && !may_write {
        return Err(Refusal::other("Can not execute a script with write flag using *_ro command."));
    }
    execute(call, scope, table, &script, may_write && script.declares_writes != Some(false))
}

/// Runs a script, and again with more memory if it needs that.
fn execute(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    scope: &mut dyn Scope,
    table: &Table,
    script: &Script,
    may_write: bool,
) -> Outcome {
    let engine = session.engine()?;
    let (compiled, start) = (engine.compile(script)?, reply.output.len());
    let (arguments, key_count) = (arguments.skip(3), integer(&arguments[2])? as usize);
    let database = session.database();
    // After a failure, the keys are as they were.
    let mut run_within = |memory_bytes, compiled, reply: &mut Reply<'_>| {
        scope.begin_script();
        let mut calls = Calls::new(session, table, scope, may_write);
        let run = Run { script, compiled, arguments, key_count, memory_bytes };
        let (outcome, is_void) = (engine.run(run, &mut calls, reply), calls.is_void);
        drop(calls);
        scope.end_script(outcome.is_err());
        session.select(database);
        if is_void { Err(PageUnavailable) } else { Ok(outcome) }
    };
    let limit = session.settings().script_bytes;
    let needs_more = |failure: &Failure, bytes| {
        failure.is_out_of_memory && bytes < limit && !session.lacks_memory()
    };
    let mut bytes = limit.min(FIRST_RUN_BYTES);
    let mut outcome = run_within(bytes, compiled.clone(), &mut reply)?;
    if outcome.as_ref().is_err_and(|failure| needs_more(failure, bytes)) {
        reply.output.truncate(start);
        // Its reply and its keys' copies need room too.
        bytes = limit.min(session.budget().available() / (BOUNDED_PARTS + 1));
        let _memory = session.reserve(BOUNDED_PARTS * bytes)?;
        outcome = run_within(bytes, compiled, &mut reply)?;
    }
    outcome.map_err(|failure| match needs_more(&failure, bytes) {
        true => session.out_of_memory(),
        false => Refusal::other(format_args!("{}. It has changed nothing", failure.problem)),
    })
}
