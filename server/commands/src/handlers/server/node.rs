//! Commands about the node.

use std::time::Duration;

use locokv_resp::parse_integer;
use locokv_store::clock::unix_time;

use super::saves;
use crate::arguments::{integer, word};
use crate::dispatch::{Call, Outcome};
use crate::refusal::Refusal;
use crate::session::Shutdown;

const WAIT_POLL: Duration = Duration::from_millis(20);

pub(crate) fn time(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    let now = unix_time();
    reply.array(2);
    reply.bulk(now.as_secs().to_string());
    reply.bulk(now.subsec_micros().to_string());
    Ok(())
}

pub(crate) fn info(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let asked_for = |name: &str| {
        arguments.from(1).any(|argument| argument.eq_ignore_ascii_case(name.as_bytes()))
    };
    let (usual, all) =
        (arguments.len() == 1 || asked_for("default"), asked_for("all") || asked_for("everything"));
    let is_shown = |name: &str, is_usual| all || (usual && is_usual) || asked_for(name);
    reply.text(&session.node().info(&is_shown));
    Ok(())
}

/// Every node takes writes, and none follows another as a Redis replica does.
pub(crate) fn role(Call { mut reply, .. }: Call<'_, '_>) -> Outcome {
    reply.array(3);
    reply.bulk("master");
    reply.count(0);
    reply.array(0);
    Ok(())
}

/// A write is on every backup before it is acknowledged, so this waits only for backups to exist.
pub(crate) async fn wait(Call { arguments, mut reply, session, .. }: Call<'_, '_>) -> Outcome {
    let wanted = integer(&arguments[1])?;
    let timeout = parse_integer(&arguments[2])
        .ok_or_else(|| Refusal::other("timeout is not an integer or out of range"))?;
    let timeout = Duration::from_millis(
        u64::try_from(timeout).map_err(|_| Refusal::other("timeout is negative"))?,
    );
    let (membership, most) = (session.node().membership(), session.settings().timeout);
    let enough = async {
        while (membership.backups() as i64) < wanted && !session.is_in_exec() {
            tokio::time::sleep(WAIT_POLL).await;
        }
    };
    let _ = tokio::time::timeout(if timeout.is_zero() { most } else { timeout.min(most) }, enough)
        .await;
    reply.count(membership.backups());
    Ok(())
}

pub(crate) async fn shutdown(Call { arguments, session, .. }: Call<'_, '_>) -> Outcome {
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
    session.node().shut_down(if skips_save {
        Shutdown::Immediate
    } else if hurries {
        Shutdown::Fast
    } else {
        Shutdown::Graceful
    });
    session.close();
    Ok(())
}
