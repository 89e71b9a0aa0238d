//! Starting and ending subscriptions. One is in force on all nodes before its reply.

use locokv_resp::Reply;
use locokv_store::Error;

use crate::dispatch::{Call, Outcome, check_channel_length};
use crate::glob;
use crate::messages::Kind;
use crate::refusal::Refusal;
use crate::session::Session;

pub(crate) async fn subscribe(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    kind: Kind,
) -> Outcome {
    for name in arguments.from(1) {
        check_channel_length(name, session)?;
        if kind == Kind::Pattern {
            glob::checked(name)?;
        }
    }
    if kind == Kind::ShardChannel && session.is_in_exec() {
        return Err(Refusal::other("SSUBSCRIBE isn't allowed for a DENY BLOCKING client"));
    }
    let counts = add_all(session, kind, arguments.from(1)).await?;
    let word = ["subscribe", "psubscribe", "ssubscribe"][kind as usize];
    arguments
        .from(1)
        .zip(counts)
        .for_each(|(name, count)| confirm(word, Some(name), count, &mut reply));
    Ok(())
}

pub(crate) fn unsubscribe(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    kind: Kind,
) -> Outcome {
    let word = ["unsubscribe", "punsubscribe", "sunsubscribe"][kind as usize];
    let all: Vec<_> = match arguments.len() {
        1 => session.with_subscriber(|own| own.names(kind).iter().cloned().collect()),
        _ => Vec::new(),
    };
    for name in arguments.from(1).chain(all.iter().map(Vec::as_slice)) {
        let counts = session.with_subscriber(|own| {
            own.unsubscribe(kind, name);
            own.counts()
        });
        confirm(word, Some(name), shown_count(kind, counts), &mut reply);
    }
    if arguments.len() == 1 && all.is_empty() {
        confirm(
            word,
            None,
            shown_count(kind, session.with_subscriber(|own| own.counts())),
            &mut reply,
        );
    }
    Ok(())
}

pub(crate) async fn monitor(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if session.is_in_exec() {
        return Err(Refusal::other("MONITOR isn't allowed for DENY BLOCKING client"));
    }
    add_all(session, Kind::Monitor, [&[][..]].into_iter()).await.map(|_| reply.ok())
}

/// Gives the client's count of subscriptions after each. If it fails, it has added none.
async fn add_all<'n>(
    session: &Session,
    kind: Kind,
    names: impl Iterator<Item = &'n [u8]>,
) -> Result<Vec<usize>, Refusal> {
    let mut added = Vec::new();
    let counts: Option<Vec<_>> = session.with_subscriber(|own| {
        let add = |name| {
            let is_new = !own.names(kind).contains(name);
            own.subscribe(kind, name).then_some(())?;
            added.extend(is_new.then_some(name));
            Some(shown_count(kind, own.counts()))
        };
        names.map(add).collect()
    });
    let outcome = match counts {
        None => Err(session.out_of_memory()),
        Some(counts) => {
            let in_force = session.listener().all_in_force();
            let late = || {
                if session.epoch().try_enter().is_some() {
                    Error::TimedOut
                } else {
                    Error::NotServing
                }
            };
            let waited = tokio::time::timeout(session.settings().timeout, in_force).await;
            waited.map(|()| counts).map_err(|_| late().into())
        }
    };
    if outcome.is_err() {
        session.with_subscriber(|own| {
            added.into_iter().for_each(|name| own.unsubscribe(kind, name));
            // The client would take any messages that have come for replies.
            if own.counts() == [0; Kind::COUNT] {
                own.mailbox.clear();
            }
        });
    }
    outcome
}

/// Shard channels are counted apart.
fn shown_count(kind: Kind, [channels, patterns, shard_channels, _]: [usize; Kind::COUNT]) -> usize {
    if kind == Kind::ShardChannel { shard_channels } else { channels + patterns }
}

fn confirm(word: &str, name: Option<&[u8]>, count: usize, reply: &mut Reply<'_>) {
    // Each is a short reply of its own, and so is never refused.
    reply.begin_next();
    reply.push(3);
    reply.bulk(word);
    reply.value(name);
    reply.count(count);
}
