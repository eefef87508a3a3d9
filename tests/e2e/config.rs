//! Settings from flags, variables and files; checking them; and reloading them under load.

use std::fs;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nix::sys::signal::Signal;
use serde_json::json;

use crate::harness::*;

#[test]
fn a_flag_beats_a_variable_which_beats_the_file() {
    let origin = Origin::serving(film(9));
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = format!(
        "origin = \"{}\"\nlisten = 0\nadmin_listen = 0\nname = \"file\"\nmemory = \"9 MB\"\npolicy = \"hc-lru-classic\"",
        origin.url
    );
    fs::write(&file, text).unwrap();
    let mut command = spancast(&format!(
        "serve --config {} --name flag",
        file.path().display()
    ));
    command
        .env("SPANCAST_NAME", "variable")
        .env("SPANCAST_POLICY", "lru");
    let status = Node::spawn(&mut command).status();
    assert_eq!(
        (
            &status["name"],
            &status["policy"],
            &status["memory"]["limit_bytes"]
        ),
        (&json!("flag"), &json!("lru"), &json!(9_000_000))
    );
}

#[test]
fn every_example_is_valid() {
    let examples: Vec<_> = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config"))
        .unwrap()
        .flatten()
        .collect();
    assert_eq!(examples.len(), 10);
    for example in examples {
        let mut check = spancast("check --config");
        check.arg(example.path());
        for name in [
            "AWS_ACCESS_KEY_ID",
            "AWS_SECRET_ACCESS_KEY",
            "SPANCAST_SIGNING_KEY",
        ] {
            check.env(name, SECRET);
        }
        let role = if example.file_name() == "manager.toml" {
            "for a manager"
        } else {
            "for a node"
        };
        assert!(run(&mut check).unwrap().contains(role), "{example:?}");
    }
}

#[test]
fn a_bad_file_is_refused_with_its_line_its_key_and_a_likely_fix() {
    let origin = "origin = \"http://127.0.0.1:1\"";
    for (text, cause) in [
        (
            "memroy = \"1g\"",
            "line 2, key \"memroy\": unknown key; did you mean \"memory\"?",
        ),
        (
            "memory = \"lots\"",
            "line 2, key \"memory\": expected a size such as 512MiB",
        ),
        ("memory = [\"1g\"]", "expected one value"),
        ("memory: 1g", "line 2, key \"memory\""),
        ("policy = “lru”", "use straight quotes"),
        ("policy = \"best\"", "expected one of hc-lru"),
        (
            "disk_size = \"1g\"\ndisk-size = \"2g\"",
            "line 3, key \"disk-size\": it is given twice",
        ),
        (
            "prefix = \"/a\"",
            "put it under a line that reads [[route]]",
        ),
        ("[[routes]]\nprefix = \"/a\"", "did you mean \"route\"?"),
        (
            "[[route]]\nmemory = \"1g\"",
            "line 3, key \"memory\": it is a setting of the whole node",
        ),
        ("[[route]]\nhosts = [\"a\"]", "did you mean \"host\"?"),
        ("[[route]]\nhost = \"http://a\"", "no scheme or port"),
        ("[[route]]\nprefix = \"/a/*\"", "no * or #"),
        ("[[route]]\ndefault_ttl = 60", "a duration such as"),
        (
            "[[route]]\nadd_response_header = \"Content-Length: 1\"",
            "cannot be changed",
        ),
        (
            "[[route]]\nadd_request_header = \"Key: ${UNSET}\"",
            "the variable UNSET is not set",
        ),
        (
            "[[route]]\nprefix = \"/a\"\n[[route]]\nprefix = \"/a\"",
            "line 4: the route at",
        ),
        (
            "[[route]]\nhost = \"a\"\nname = \"n\"\n[[route]]\nhost = \"b\"\nname = \"n\"",
            "would share its cache",
        ),
        ("\n[[route]]\nsigned = true", "line 3: signed needs"),
        ("[[route]]\ns3_region = \"r\"", "needs AWS_ACCESS_KEY_ID"),
        (
            "cors_origin = \"*\"\ncors_credentials = true",
            "line 3, key \"cors_credentials\"",
        ),
        ("tls_cert = \"absent.pem\"", "absent.pem"),
        (
            "tls_listen = 8443",
            "line 2, key \"tls_listen\": tls_listen needs tls_cert",
        ),
        (
            "\ndisk-size = \"1g\"",
            "line 3, key \"disk-size\": disk_size needs disk",
        ),
        ("admin_listen = 8080", "two listeners"),
        ("access_log = \"absent/log\"", "does not exist"),
    ] {
        let error = Config::new(format!("{origin}\n{text}"))
            .check()
            .unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
    }
    let error_for = |text: &str| Config::new(text).check().unwrap_err();
    assert!(error_for("").contains("nothing to serve"));
    assert!(error_for("state = \"a\"\netcd = \"http://a\"").contains("not both"));
    assert!(!error_for("cluster_secret = hunter2").contains("hunter2"));
}

#[test]
fn etcd_settings_that_do_not_fit_together_are_refused() {
    let https = "etcd = \"https://127.0.0.1:1\"";
    let http = "etcd = \"http://127.0.0.1:1\"";
    for (etcd, text, cause) in [
        ("", "etcd_user = \"u\"", "etcd_user needs etcd"),
        (http, "etcd_ca = \"ca.pem\"", "needs an https URL"),
        (https, "etcd_ca = \"absent.pem\"", "absent.pem"),
        (https, "etcd_cert = \"a.pem\"", "go together"),
        (
            https,
            "etcd_cert = \"absent.pem\"\netcd_key = \"a.key\"",
            "absent.pem",
        ),
        (
            https,
            "etcd_user = \"u\"",
            "line 2, key \"etcd_user\": etcd_user needs a password",
        ),
        (https, "etcd_user = \"u:hunter2\"", "takes only the name"),
        (https, "etcd_password = \"hunter2\"", "unknown key"),
        (
            https,
            "etcd_user = \"u\"\netcd_password_file = \"absent\"",
            "absent",
        ),
        (https, "etcd_history = \"5ms\"", "at least 1s"),
    ] {
        let error = Config::new(format!("{etcd}\n{text}")).check().unwrap_err();
        assert!(error.contains(cause), "{text}: {error}");
        assert!(!error.contains("hunter2"), "{error}");
    }
    let mut without_user = spancast("manager --listen 0 --etcd http://127.0.0.1:1");
    without_user.env("SPANCAST_ETCD_PASSWORD", "hunter2");
    assert!(
        run(&mut without_user)
            .unwrap_err()
            .contains("needs --etcd-user")
    );
}

#[test]
fn a_file_works_however_it_was_saved() {
    let text = "origin = \"HTTP://Origin.Example/\"\npolicy = \"LRU\"\n[[route]]\nhost = \"TV.example\"\nbypass = \"Yes\"\n\
                balance = \"Hash\"\ndefault_ttl = \"1H 30M\"\nsigning_key_file = \"key\"\n";
    let utf16 = |text: &str| {
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>()
    };
    for saved in [
        text.into(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes(),
        utf16(&format!("\u{feff}{text}")),
        utf16(text),
    ] {
        let config = Config::new(saved);
        config.write("key", utf16("\u{feff}0123456789abcdef\r\n"));
        let routes = "  tv.example/ from http://origin.example, signed, not cached\n  / from http://origin.example\n";
        assert!(
            config.check().unwrap().contains(routes),
            "{:?}",
            config.check()
        );
    }
}

#[test]
fn a_reload_drops_no_request_and_keeps_the_cache_and_a_bad_file_changes_nothing() {
    let gate = Gate::default();
    let other = Origin::serving(film(9).version(2));
    let origin = Origin::serving(film(9));
    let text = |rest: &str| format!("origin = \"{}\"\n{rest}", origin.url);
    let config = Config::new(text(""));
    let node = config.start();
    node.get("/kept/a").expect_file(1, 9);
    origin.serve(film(3 * MIB).held_at(MIB, &gate));
    let mut long = node.open("/long", &[]);
    long.expect_start(0..MIB);

    // Thread 0 reloads the file twice, while the others keep requesting a cached object.
    let is_done = AtomicBool::new(false);
    crowd(3, |thread| {
        while thread > 0 && !is_done.load(SeqCst) {
            node.get("/kept/a").expect_file(1, 9).by("hit");
        }
        if thread == 0 {
            let routes = format!(
                "[[route]]\nprefix = \"/new/\"\norigin = \"{}\"\n[[route]]\nprefix = \"/kept/\"",
                other.url
            );
            config.change(
                &node,
                "node.toml",
                text(&format!(
                    "memory = \"9m\"\nadd_response_header = \"X-New: 1\"\n{routes}"
                )),
            );
            config.change(&node, "node.toml", text("orign = 1"));
            is_done.store(true, SeqCst);
        }
    });
    node.process
        .expect_log("the new memory takes effect only after a restart");
    node.process.expect_log("line 2, key \"orign\"");
    assert_eq!(
        (
            node.metric("config_ok"),
            node.get("/kept/a").by("hit").header("x-new")
        ),
        (0, "1".into())
    );
    node.get("/new/a").expect_file(2, 9);
    gate.open();
    long.response().expect_file(1, 3 * MIB);

    config.change(&node, "node.toml", text(""));
    assert_eq!(
        (
            node.metric("config_ok"),
            node.get("/kept/a").by("hit").header("x-new")
        ),
        (1, "".into())
    );
    node.process.signal(Signal::SIGHUP);
    eventually("SIGHUP causes a reload", || {
        node.metric("config_reloads_total") == 4
    });
}
