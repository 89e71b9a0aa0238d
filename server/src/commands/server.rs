//! Commands about the node.

use std::time::Duration;

use super::{Call, Outcome, Refusal, glob, integer, saves, word};
use crate::server::Stop;
use locokv_resp::parse_integer;
use locokv_store::Database;
use locokv_store::clock::unix_time;

const WAIT_POLL: Duration = Duration::from_millis(20);

pub(super) fn time(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    let now = unix_time();
    reply.array(2);
    reply.bulk(now.as_secs().to_string());
    reply.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub(super) fn config_get(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let (config, port) = (session.config(), session.shared().port);
    let (limits, every) = (&config.limits, config.save_every.as_secs());
    let mut settings = vec![
        ("appendonly", "no".to_owned()),
        ("client-query-buffer-limit", limits.request_bytes.to_string()),
        ("cluster-enabled", "no".into()),
        ("databases", Database::COUNT.to_string()),
        ("lua-time-limit", limits.script_time.as_millis().to_string()),
        ("maxclients", session.shared().clients.most.to_string()),
        ("maxmemory", config.store.arena_bytes.to_string()),
        ("maxmemory-clients", limits.client_bytes.to_string()),
        ("maxmemory-policy", config.eviction().into()),
        ("notify-keyspace-events", String::new()),
        ("port", if config.tls.is_none() { port } else { 0 }.to_string()),
        ("proto-max-bulk-len", config.store.max_value_bytes.to_string()),
        ("save", if every == 0 { String::new() } else { format!("{every} 1") }),
        ("slowlog-log-slower-than", limits.slow.as_micros().to_string()),
        ("slowlog-max-len", super::slowlog::KEPT.to_string()),
        ("tcp-keepalive", limits.keepalive.as_secs().to_string()),
        ("timeout", limits.idle.as_secs().to_string()),
        ("tls-port", if config.tls.is_some() { port } else { 0 }.to_string()),
    ];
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

/// A write is on every backup before it is acknowledged, so this waits only for backups to exist.
pub(super) async fn wait(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let wanted = integer(&arguments[1])?;
    let timeout = parse_integer(&arguments[2])
        .ok_or_else(|| Refusal::other("timeout is not an integer or out of range"))?;
    let timeout = Duration::from_millis(
        u64::try_from(timeout).map_err(|_| Refusal::other("timeout is negative"))?,
    );
    let (membership, most) = (&session.shared().membership, session.config().store.timeout);
    let enough = async {
        while (membership.backups() as i64) < wanted && !session.is_in_exec.get() {
            tokio::time::sleep(WAIT_POLL).await;
        }
    };
    let _ = tokio::time::timeout(if timeout.is_zero() { most } else { timeout.min(most) }, enough)
        .await;
    reply.count(membership.backups());
    Ok(())
}

pub(super) async fn shutdown(Call { arguments, session, .. }: Call<'_, '_>) -> Outcome {
    let [mut skips_save, mut saves, mut hurries, mut forces, mut aborts] = [false; 5];
    for option in arguments.from(1) {
        *match &word(option)[..] {
            b"nosave" => &mut skips_save,
            b"save" => &mut saves,
            b"now" => &mut hurries,
            b"force" => &mut forces,
            b"abort" => &mut aborts,
            _ => return Err(Refusal::Syntax),
        } = true;
    }
    if (skips_save && saves) || (aborts && (skips_save || saves || hurries || forces)) {
        return Err(Refusal::Syntax);
    } else if aborts {
        return Err(Refusal::other("No shutdown in progress."));
    }
    if saves {
        saves::save_now(session)
            .await
            .or_else(|refusal| if forces { Ok(()) } else { Err(refusal) })?;
    }
    session.shared().stop.send_replace(Some(if skips_save {
        Stop::AtOnce
    } else if hurries {
        Stop::Hurried
    } else {
        Stop::Orderly
    }));
    session.close();
    Ok(())
}
