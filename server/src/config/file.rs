//! The configuration file: its keys and their types.

use std::fmt::Display;
use std::path::PathBuf;
use std::str::FromStr;

use loco_core::FabricKind;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::size::Size;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    #[serde(default)]
    pub node: Node,
    pub cluster: Option<Cluster>,
    pub verbs: Option<Verbs>,
    pub snapshots: Option<Snapshots>,
    pub wal: Option<Wal>,
    pub tls: Option<Tls>,
    #[serde(default)]
    pub limits: Limits,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Node {
    pub id: Option<u8>,
    pub resp: Option<Endpoint>,
    pub metrics: Option<Endpoint>,
    pub threads: Option<usize>,
    pub memory: Option<Size>,
    pub data_dir: Option<PathBuf>,
    pub protected_mode: Option<bool>,
    pub password: Option<SecretText>,
    pub password_file: Option<PathBuf>,
    pub eviction: Option<String>,
    pub keyspace_events: Option<String>,
    pub forwarding: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Cluster {
    pub name: Option<String>,
    #[serde(default, deserialize_with = "parsed")]
    pub fabric: FabricKind,
    pub copies: Option<u8>,
    pub lease_ms: Option<u32>,
    pub secret: Option<SecretText>,
    pub secret_file: Option<PathBuf>,
    pub peers: Vec<Peer>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Peer {
    pub id: u8,
    pub addr: Endpoint,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Verbs {
    pub device: Option<String>,
    pub port: Option<u8>,
    pub gid_index: Option<u8>,
    pub traffic_class: Option<u8>,
    pub service_level: Option<u8>,
    pub pkey_index: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Limits {
    pub value: Option<Size>,
    pub timeout_ms: Option<u32>,
    pub key: Option<Size>,
    pub arguments: Option<u64>,
    pub request: Option<Size>,
    pub transaction: Option<Size>,
    pub connections: Option<u64>,
    pub output: Option<Size>,
    pub client_memory: Option<Size>,
    pub script_ms: Option<u64>,
    pub script_memory: Option<Size>,
    pub subscriber_output: Option<Size>,
    pub slowlog_us: Option<u64>,
    pub keepalive_seconds: Option<u64>,
    pub idle_seconds: Option<u64>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Tls {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Snapshots {
    pub every_seconds: u32,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wal {
    pub sync: Option<String>,
}

/// `host:port`.
#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Endpoint(pub String);

/// A string that no error message repeats.
pub(super) struct SecretText(pub String);

impl TryFrom<String> for Endpoint {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let is_name = |host: &str| {
            !host.is_empty()
                && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
        };
        let trimmed = text.trim();
        match trimmed.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(1..)))
                if is_name(host) || trimmed.parse::<std::net::SocketAddrV6>().is_ok() =>
            {
                Ok(Self(trimmed.into()))
            }
            _ => Err(format!(
                "{text:?} is not an address. Write host:port, such as \"127.0.0.1:6379\" or \"[::1]:6379\""
            )),
        }
    }
}

impl<'de> Deserialize<'de> for SecretText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)
            .map(Self)
            .map_err(|_| D::Error::custom("a secret must be a string, in quotes"))
    }
}

fn parsed<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(
    deserializer: D,
) -> Result<T, D::Error> {
    String::deserialize(deserializer)?.trim().parse().map_err(D::Error::custom)
}
