//! The commands of Redis that LocoKV does not have, so that they get a better answer than a typo.

const PLAIN: &str = "LocoKV does not have this Redis command";

#[rustfmt::skip]
const ABSENT: [(&str, &str); 11] = [
    ("LocoKV has no expiry of single fields", "hexpire hexpireat hexpiretime hpersist hpexpire hpexpireat hpexpiretime hpttl httl hgetex hsetex"),
    ("LocoKV has no functions. Use EVAL", "fcall fcall_ro function|delete function|dump function|kill function|list function|load function|restore function|stats"),
    ("LocoKV has no client-side caching", "client|caching client|getredir client|tracking client|trackinginfo"),
    ("LocoKV has no ACLs", "acl"),
    ("LocoKV has no modules", "module"),
    ("LocoKV has no Redis Cluster commands, since any node serves any key", "asking cluster restore-asking"),
    ("LocoKV has no Redis replication, since it keeps its own copies", "failover psync replconf replicaof slaveof sync"),
    ("LocoKV waits for its log if `wal.sync` is \"always\"", "waitaof"),
    ("LocoKV shortens its log by saving. Use BGSAVE", "bgrewriteaof"),
    (PLAIN, "client|pause client|unpause command|getkeysandflags config|rewrite debug dump latency lolwut memory|doctor \
        memory|malloc-stats memory|purge memory|stats migrate object|freq object|refcount pfdebug pfselftest restore script|debug swapdb"),
    (PLAIN, "client|no-touch hgetdel vadd vcard vdim vemb vgetattr vinfo vismember vlinks vrandmember vrange vrem vsetattr vsim xackdel \
        xdelex delex digest msetex hotkeys xcfgset xidmprecord increx xnack arcount ardel ardelrange arget argetrange argrep arinfo \
        arinsert arlastitems arlen armget armset arnext arop arring arscan arseek arset backup blmovem himport lmovem sdiffcard sunioncard"),
];

/// Why a command is absent, if it is one of Redis's. A subcommand is named `container|subcommand`.
pub(crate) fn reason(name: &str) -> Option<&'static str> {
    let is_among = |names: &str| names.split(' ').any(|known| known.eq_ignore_ascii_case(name));
    ABSENT.iter().find(|(_, names)| is_among(names)).map(|&(reason, _)| reason)
}
