//! What was invalidated, replaced or purged never returns from a disk.

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

/// One that lies in the store of small objects, and one that has a file.
const SIZES: [u64; 2] = [999, MIB + 5];

/// The stored content of a disk, which can be put back as if a crash had undone its deletion.
struct Backup(Vec<(PathBuf, Vec<u8>)>);

impl Backup {
    fn of(disks: &Disks) -> Self {
        let files = disks
            .files("a/block-files")
            .into_iter()
            .chain([disks.path("a/small-objects")]);
        Self(
            files
                .map(|file| (file.clone(), fs::read(file).unwrap()))
                .collect(),
        )
    }

    fn restore(&self) {
        for (file, bytes) in &self.0 {
            fs::write(file, bytes).unwrap();
        }
    }
}

#[test]
fn a_put_or_delete_holds_through_a_kill_a_lost_deletion_and_a_change_of_size() {
    for size in SIZES {
        let origin = Origin::serving(film(size).with("Vary: X-Kind"));
        let disks = Disks::new();
        let node = disks.node(&origin, "a", "");
        for path in ["/put", "/deleted", "/kept"] {
            node.get_with(path, &["X-Kind: 1"]);
            node.get_with(path, &["X-Kind: 2"]);
        }
        node.wait_for_writes(6 * size);
        let backup = Backup::of(&disks);
        node.send("PUT /put", &[], "new").expect(200);
        node.crash_after(0);
        // This one has nothing in memory.
        let node = disks.node(&origin, "a", "");
        node.send("DELETE /deleted", &[], "").expect(200);
        node.crash_after(0);

        origin.set(|exchange| exchange.response(410, &["Cache-Control: no-store"], ""));
        for flags in ["--disk-size 1GiB", ""] {
            backup.restore();
            let node = disks.node(&origin, "a", flags);
            for kind in ["X-Kind: 1", "X-Kind: 2"] {
                node.get_with("/put", &[kind]).expect(410);
                node.get_with("/deleted", &[kind]).expect(410);
                node.get_with("/kept", &[kind]).expect_file(1, size);
            }
        }
    }
}

#[test]
fn a_replaced_version_does_not_return_when_its_successor_is_lost() {
    for (size, etag) in [(SIZES[0], true), (SIZES[1], true), (SIZES[1], false)] {
        let version = |number| {
            if etag {
                film(size).version(number)
            } else {
                film(size).version(number).etag(None)
            }
        };
        let origin = Origin::serving(version(1));
        let disks = Disks::new();
        let node = disks.node(&origin, "a", "");
        node.get("/a");
        node.wait_for_writes(size);
        let backup = Backup::of(&disks);
        origin.serve(version(2));
        node.get_with("/a", &["Cache-Control: no-cache"])
            .expect_file(2, size);
        node.stop();
        let node = disks.node(&origin, "a", "");
        node.get("/a").expect_file(2, size).by("hit; detail=disk");
        node.crash_after(0);

        backup.restore();
        disks
            .node(&origin, "a", "")
            .get("/a")
            .expect_file(2, size)
            .by("uri-miss");
    }
}

#[test]
fn a_disk_that_was_away_learns_what_it_missed_from_the_others() {
    let size = SIZES[1];
    let origin = Origin::serving(film(size));
    let disks = Disks::new();
    let node = disks.node(&origin, "a", "");
    for path in ["/purged", "/deleted", "/kept"] {
        node.get(path);
    }
    node.stop();
    disks.node(&origin, "ab", "").stop();

    // A folder in place of its journal keeps the disk offline.
    fs::rename(disks.path("a/purges"), disks.path("purges")).unwrap();
    fs::create_dir(disks.path("a/purges")).unwrap();
    let node = disks.node(&origin, "ab", "");
    assert_eq!(node.metric("disk_up"), 1);
    node.purge(r#"{"url": "/purged"}"#).expect(200);
    node.send("DELETE /deleted", &[], "").expect(200);
    node.crash_after(0);

    fs::remove_dir(disks.path("a/purges")).unwrap();
    fs::rename(disks.path("purges"), disks.path("a/purges")).unwrap();
    origin.serve(film(size).secretly(2));
    let node = disks.node(&origin, "ab", "");
    node.get("/purged").expect_file(2, size);
    node.get("/deleted").expect_file(2, size);
    node.get("/kept").expect_file(1, size).by("fwd-status=304");
}

#[test]
fn a_disk_that_was_left_out_for_a_run_is_revalidated_once() {
    for size in SIZES {
        let origin = Origin::serving(film(size).caching("max-age=600, stale-if-error=600"));
        let disks = Disks::new();
        let node = disks.node(&origin, "a", "");
        for path in ["/deleted", "/kept"] {
            node.get(path);
        }
        node.stop();
        for names in ["ab", "b", "ab"] {
            disks.node(&origin, names, "").stop();
        }
        let node = disks.node(&origin, "ab", "");
        node.get("/kept").expect_file(1, size).by("fwd-status=304");
        origin.set(Exchange::close);
        node.get("/deleted").expect(502);
        node.stop();
        disks
            .node(&origin, "ab", "")
            .get("/kept")
            .expect_file(1, size)
            .by("hit; detail=disk");
    }
}
