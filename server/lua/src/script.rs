//! A script's source, with its SHA-1 and the flags of its first line.

use locokv_resp::excerpt;

use crate::error::Error;

/// Compiling cannot be interrupted and can take quadratic time, which this bounds to about a second.
pub(crate) const MAX_SOURCE_BYTES: usize = 128 << 10;
/// What Lua's messages call a script.
pub(crate) const SOURCE_NAME: &[u8] = b"@user_script";
pub(crate) const TOO_LONG: &str = "the script is longer than 128 KiB";

/// In lower-case hexadecimal.
pub type Digest = [u8; 40];

pub struct Script {
    pub digest: Digest,
    pub(crate) code: Vec<u8>,
    /// Whether its first line allows writes, if it has such a line.
    pub declares_writes: Option<bool>,
}

pub fn digest(bytes: &[u8]) -> Digest {
    let hash = sha1_smol::Sha1::from(bytes).digest().bytes();
    std::array::from_fn(|place| {
        let byte = hash[place / 2];
        b"0123456789abcdef"[usize::from(if place % 2 == 0 { byte >> 4 } else { byte & 0xf })]
    })
}

impl Script {
    pub fn new(source: &[u8]) -> Result<Self, Error> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(Error::new(TOO_LONG));
        }
        let (mut code, mut declares_writes) = (source, None);
        if source.starts_with(b"#!") {
            let end = source
                .iter()
                .position(|&byte| byte == b'\n')
                .ok_or_else(|| Error::new("Invalid script shebang"))?;
            // The line break stays, so that lines keep their numbers.
            (declares_writes, code) =
                (Some(allows_writes(&excerpt(&source[..end], 1024))?), &source[end..]);
        }
        Ok(Self { digest: digest(source), code: code.into(), declares_writes })
    }
}

/// The other flags lift restrictions that do not exist here.
fn allows_writes(line: &str) -> Result<bool, Error> {
    let refuse = |what: &str, text: &str| Err(Error::new(format_args!("{what}: {text}")));
    let (mut words, mut allows) = (line.split_whitespace(), true);
    if let Some(engine) = words.next().filter(|&engine| engine != "#!lua") {
        return refuse("Unexpected engine in script shebang", engine);
    }
    for option in words {
        let Some(flags) = option.strip_prefix("flags=") else {
            return refuse("Unknown lua shebang option", option);
        };
        for flag in flags.split_terminator(',') {
            match flag {
                "no-writes" => allows = false,
                "allow-oom" | "allow-stale" | "no-cluster" | "allow-cross-slot-keys" => {}
                _ => return refuse("Unexpected flag in script shebang", flag),
            }
        }
    }
    Ok(allows)
}
