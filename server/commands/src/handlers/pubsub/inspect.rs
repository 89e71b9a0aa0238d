//! PUBSUB. It asks every worker of the cluster.

use std::collections::BTreeSet;

use locokv_resp::{Arguments, Reply};
use serde_bytes::Bytes;

use crate::dispatch::{Call, Outcome, Scope, ask_inside};
use crate::glob;
use crate::messages::{Kind, Message, decode};
use crate::refusal::Refusal;

#[derive(Clone, Copy)]
pub(crate) enum Inspection {
    Names(Kind),
    Subscribers(Kind),
    PatternCount,
}

pub(crate) async fn inspect(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    inspection: Inspection,
) -> Outcome {
    let answers = session.ask(&inspection.question(arguments)?).await?;
    inspection.reply(arguments, &answers, &mut reply);
    Ok(())
}

pub(crate) fn inspect_inside(
    Call { arguments, mut reply, session, .. }: Call<'_, '_>,
    scope: &mut dyn Scope,
    inspection: Inspection,
) -> Outcome {
    let answers = ask_inside(scope, session, &inspection.question(arguments)?)?;
    inspection.reply(arguments, &answers, &mut reply);
    Ok(())
}

impl Inspection {
    fn question(self, arguments: Arguments<'_>) -> Result<Message<'_>, Refusal> {
        Ok(match self {
            Self::Names(_) if arguments.len() > 3 => {
                return Err(Refusal::misused_subcommand(arguments));
            }
            Self::Names(kind) => {
                let pattern = arguments.from(2).next().map(glob::checked).transpose()?;
                Message::Names { kind, pattern: pattern.map(Bytes::new) }
            }
            Self::Subscribers(kind) => {
                Message::Subscribers { kind, names: arguments.from(2).map(Bytes::new).collect() }
            }
            Self::PatternCount => Message::Names { kind: Kind::Pattern, pattern: None },
        })
    }

    fn reply(self, arguments: Arguments<'_>, answers: &[Vec<u8>], reply: &mut Reply<'_>) {
        let names = || -> BTreeSet<_> {
            answers.iter().flat_map(|answer| decode::<Vec<&Bytes>>(answer)).collect()
        };
        match self {
            Self::Names(_) => {
                let names = names();
                reply.array(names.len());
                names.into_iter().for_each(|name| reply.bulk(name));
            }
            Self::Subscribers(_) => {
                let counts: Vec<Vec<u64>> = answers.iter().map(|answer| decode(answer)).collect();
                reply.array(2 * (arguments.len() - 2));
                for (place, name) in arguments.from(2).enumerate() {
                    reply.bulk(name);
                    reply.count(counts.iter().map(|counts| counts[place] as usize).sum());
                }
            }
            Self::PatternCount => reply.count(names().len()),
        }
    }
}
