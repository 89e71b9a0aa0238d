//! The memory limit of this process's control group, in either version of cgroups.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// Version 1 shows no limit as a number near the largest.
const UNLIMITED_BYTES: u64 = 1 << 60;

/// The lowest limit of the group and of those above it. `root` is where `proc` and `sys` are.
pub(super) fn memory_limit(root: &Path) -> Option<u64> {
    let read = |name| std::fs::read(root.join("proc/self").join(name)).ok();
    let (groups, mounts) = (read("cgroup")?, read("mountinfo")?);
    let (groups, mounts) = (String::from_utf8_lossy(&groups), String::from_utf8_lossy(&mounts));
    let limits = mounts.lines().filter_map(|mount| {
        let (top, group, file) = locate(mount, &groups)?;
        let limit_of = |group: &Path| {
            let text = read_to_string(root.join(&top).join(group).join(file)).ok()?;
            text.trim().parse::<u64>().ok()
        };
        group.ancestors().filter_map(limit_of).min()
    });
    limits.min().filter(|&bytes| bytes < UNLIMITED_BYTES)
}

/// For a line of `mountinfo` that can limit memory: its directory, our group below that, and the
/// name of the file with the limit.
fn locate(mount: &str, groups: &str) -> Option<(PathBuf, PathBuf, &'static str)> {
    let (place, kind) = mount.split_once(" - ")?;
    let has = |list: &str, name: &str| list.split(',').any(|item| item == name);
    let (controller, file) = match kind.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => ("", "memory.max"),
        ["cgroup", _, options] if has(options, "memory") => ("memory", "memory.limit_in_bytes"),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        has(controllers, controller).then_some(Path::new(path))
    })?;
    // A container may have only its own part of the tree mounted.
    let mut fields = place.split(' ').skip(3).map(unescape);
    let (mounted, directory) = (fields.next()?, fields.next()?);
    let below = group.strip_prefix(mounted).ok()?;
    Some((directory.trim_start_matches('/').into(), below.into(), file))
}

/// The kernel writes these in octal. The names of systemd's groups often have a backslash.
fn unescape(field: &str) -> String {
    field.replace("\\040", " ").replace("\\134", "\\")
}

#[cfg(test)]
mod tests {
    use super::*;

    const V1: &str = "36 32 0:33 /docker/abc /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n\
                      42 32 0:39 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n";
    const V2: &str = "22 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
                      30 22 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n";

    fn limit(mounts: &str, groups: &str, limits: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        let limits = limits.iter().map(|&(name, text)| (format!("sys/fs/cgroup/{name}"), text));
        let own = [("proc/self/mountinfo".into(), mounts), ("proc/self/cgroup".into(), groups)];
        for (name, text) in limits.chain(own) {
            let path = root.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        memory_limit(root.path())
    }

    #[test]
    fn version_2_gives_the_lowest_limit_on_the_way_up() {
        let limits =
            [("a/b/memory.max", "max\n"), ("a/memory.max", "4096\n"), ("c/memory.max", "1")];
        assert_eq!(limit(V2, "0::/a/b\n", &limits), Some(4096));
        assert_eq!(limit(V2, "0::/\n", &[("memory.max", "8192\n")]), Some(8192));
        assert_eq!(limit(V2, "0::/a/b\n", &limits[..1]), None);
    }

    #[test]
    fn version_1_is_read_through_a_container_s_mount() {
        let (groups, file) = ("4:memory:/docker/abc\n0::/\n", "memory/memory.limit_in_bytes");
        assert_eq!(limit(V1, groups, &[(file, "4096\n")]), Some(4096));
        assert_eq!(limit(V1, groups, &[(file, "9223372036854771712\n")]), None);
    }
}
