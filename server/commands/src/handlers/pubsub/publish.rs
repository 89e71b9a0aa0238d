//! Publishing. The reply comes once every subscriber's mailbox has the message, and counts those of all nodes.

use std::time::Instant;

use locokv_resp::Arguments;
use serde_bytes::Bytes;

use crate::dispatch::{Call, Outcome, Request, Scope, check_channel_length, wait_inside};
use crate::messages::{Kind, Message, decode};
use crate::refusal::Refusal;
use crate::session::{Outgoing, Session};

pub(crate) async fn publish(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    send(session, [arguments].into_iter()).await.map(|counts| reply.count(counts[0] as usize))
}

/// Runs checked requests that all publish, with one wait for all. Gives false, and does nothing, if any would be
/// refused.
pub async fn publish_all(
    session: &Session,
    requests: &[Request<'_>],
    output: &mut Vec<u8>,
) -> bool {
    let counts = send(session, requests.iter().map(|request| request.arguments)).await;
    counts.iter().flatten().for_each(|&count| session.reply(output).count(count as usize));
    counts.is_ok()
}

/// In a transaction the message waits for the commit, so its subscribers are counted ahead of it.
pub(crate) fn publish_inside(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    scope: &mut dyn Scope,
) -> Outcome {
    let deadline = Instant::now() + session.settings().timeout;
    let counting = message(session, arguments, false)?.call(scope.worker(), deadline);
    let answers = wait_inside(scope, counting)?;
    scope.send(message(session, arguments, true)?)?;
    reply.count(answers.iter().flatten().map(|answer| decode::<u64>(answer) as usize).sum());
    Ok(())
}

async fn send<'a>(
    session: &Session,
    requests: impl Iterator<Item = Arguments<'a>> + Clone,
) -> Result<Vec<u64>, Refusal> {
    // Each message, its copy in a ring's queue, and as much again for a queue that has doubled.
    let _copies =
        session.reserve_briefly(3 * requests.clone().map(Arguments::wire_len).sum::<usize>())?;
    let messages: Result<Vec<_>, _> =
        requests.map(|arguments| message(session, arguments, true)).collect();
    Ok(session.deliver(&messages?).await?)
}

fn message(
    session: &Session,
    arguments: Arguments<'_>,
    has_payload: bool,
) -> Result<Outgoing, Refusal> {
    check_channel_length(&arguments[1], session)?;
    let is_sharded = arguments[0].eq_ignore_ascii_case(b"spublish");
    Ok(Outgoing::new(&Message::Publish {
        kind: if is_sharded { Kind::ShardChannel } else { Kind::Channel },
        channel: Bytes::new(&arguments[1]),
        payload: has_payload.then(|| Bytes::new(&arguments[2])),
    }))
}
