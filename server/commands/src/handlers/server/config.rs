//! CONFIG.

use locokv_resp::excerpt;

use crate::config::{Setting, parse_size};
use crate::dispatch::{Call, Outcome};
use crate::glob;
use crate::messages::Message;
use crate::refusal::Refusal;

pub(crate) fn get(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let mut settings = session.node().redis_config();
    settings.extend(Setting::NAMED.map(|(name, setting)| (name, session.live().text(setting))));
    settings.sort();
    let patterns: Vec<_> = arguments
        .from(2)
        .map(|pattern| glob::checked(pattern).map(<[u8]>::to_ascii_lowercase))
        .collect::<Result<_, _>>()?;
    settings
        .retain(|(name, _)| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes())));
    reply.map(settings.len());
    for (name, value) in settings {
        reply.bulk(name);
        reply.bulk(value);
    }
    Ok(())
}

/// It changes all settings or none. A fixed one may be given the value that it has.
pub(crate) async fn set(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    if !arguments.len().is_multiple_of(2) {
        return Err(Refusal::Syntax);
    }
    let (fixed, mut changes) = (session.node().redis_config(), Vec::new());
    for place in (2..arguments.len()).step_by(2) {
        let (name, text) = (excerpt(&arguments[place], 128), excerpt(&arguments[place + 1], 1024));
        let refuse = |problem: &str| {
            Refusal::other(format_args!(
                "CONFIG SET failed (possibly related to argument '{name}') - {problem}"
            ))
        };
        if let Some(&(_, setting)) =
            Setting::NAMED.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name))
        {
            if changes.iter().any(|&(other, _)| other == setting) {
                return Err(refuse("duplicate parameter"));
            }
            changes.push((
                setting,
                setting
                    .parse(&text, session.live().get(setting))
                    .map_err(|problem| refuse(&problem))?,
            ));
            continue;
        }
        match fixed.iter().find(|(known, _)| known.eq_ignore_ascii_case(&name)) {
            Some((_, value)) if value.eq_ignore_ascii_case(&text) => {}
            Some((_, value))
                if parse_size(&text.to_lowercase())
                    .is_some_and(|size| size.to_string() == *value) => {}
            Some((known, _)) if known.starts_with("append") => {
                return Err(refuse(
                    "can't set immutable config. Change `wal.sync` in every node's file",
                ));
            }
            Some(_) => {
                return Err(refuse(
                    "can't set immutable config. If nodes' files have such a setting, change it there",
                ));
            }
            None => {
                return Err(Refusal::other(format_args!(
                    "Unknown option or number of arguments for CONFIG SET - '{name}'"
                )));
            }
        }
    }
    if !changes.is_empty() {
        // Nothing is sent unless this node serves. After that, the change stands here and will spread.
        drop(session.epoch().enter(std::time::Instant::now()).await?);
        let updates =
            changes.into_iter().map(|(setting, value)| session.live().update(setting, value));
        session
            .ask(&Message::Configure(updates.collect()))
            .await
            .map_err(|_| locokv_store::Error::InDoubt)?;
    }
    reply.ok();
    Ok(())
}

pub(crate) fn resetstat(Call { mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    session.node().reset_statistics();
    reply.ok();
    Ok(())
}
