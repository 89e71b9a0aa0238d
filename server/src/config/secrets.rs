//! The password and the cluster's secret. No message here repeats one.

use std::path::PathBuf;

use locokv_resp::Limits;
use locokv_text::{read_file, secret_in};

use super::diagnostic::Diagnostic;
use super::file::SecretText;

/// What the files in `configs` have for a secret.
const PLACEHOLDER: &str = "replace this with a long random string";

/// Only hashes are kept: of the password, and of its file as a shell's `$(cat FILE)` gives it.
#[derive(Clone)]
pub(crate) struct Password([blake3::Hash; 2]);

struct Given {
    text: String,
    /// With all the white space that its file has around it, but for line ends at the end.
    untrimmed: String,
}

pub(super) fn password(
    text: Option<SecretText>,
    file: Option<PathBuf>,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<Option<Password>, String> {
    let is_in_file = file.is_some();
    let Some(Given { text, untrimmed }) = read("password", text, file)? else { return Ok(None) };
    if text.len() > Limits::UNAUTHENTICATED.argument_bytes {
        return Err("the password is longer than 16 KiB, so no client could send it".into());
    } else if is_in_file && text.contains(['\r', '\n']) {
        diagnostics.push(Diagnostic::warning(
            "password",
            "`password_file` has several lines, and all of them together are the password".into(),
            "Leave only the password in it",
        ));
    }
    Ok(Some(Password([text, untrimmed].map(|text| blake3::hash(text.as_bytes())))))
}

pub(super) fn cluster_secret(
    text: Option<SecretText>,
    file: Option<PathBuf>,
    diagnostics: &mut Vec<Diagnostic>,
) -> Result<String, String> {
    let Given { text, untrimmed } =
        read("secret", text, file)?.ok_or("[cluster] needs one of `secret` and `secret_file`")?;
    if text == PLACEHOLDER {
        diagnostics.push(Diagnostic::warning(
            "secret",
            "the secret is the samples' placeholder, so anyone who reaches the peer port can read and write every key".into(),
            "Give all nodes one from `openssl rand -hex 32`",
        ));
    } else if text != untrimmed {
        diagnostics.push(Diagnostic::warning(
            "secret",
            "`secret_file` has spaces or blank lines around the secret, which this node leaves out and a node of an earlier release does not".into(),
            "Remove them on all nodes. To keep them, give the exact text as `secret`",
        ));
    }
    Ok(text)
}

/// What is given as `key`, or in the file that `key_file` names.
fn read(
    key: &str,
    text: Option<SecretText>,
    file: Option<PathBuf>,
) -> Result<Option<Given>, String> {
    let given = match (text, file) {
        (None, None) => return Ok(None),
        (Some(SecretText(text)), None) => Given { untrimmed: text.clone(), text },
        (None, Some(path)) => {
            let text = read_file(&path).map_err(|cause| {
                format!("cannot read the {key} from {}: {cause}", path.display())
            })?;
            Given {
                text: secret_in(&text).into(),
                untrimmed: text.trim_end_matches(['\r', '\n']).into(),
            }
        }
        (Some(_), Some(_)) => return Err(format!("give only one of `{key}` and `{key}_file`")),
    };
    if given.text.is_empty() {
        return Err(format!("the {key} is empty. Give all nodes the same long, random one"));
    }
    Ok(Some(given))
}

impl Password {
    /// The hashes are compared in constant time.
    pub fn is(&self, attempt: &[u8]) -> bool {
        let attempt = blake3::hash(attempt);
        (self.0[0] == attempt) | (self.0[1] == attempt)
    }
}
