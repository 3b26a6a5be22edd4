//! Policies, configurations and command lines, right and wrong; and the demo in virtual time.

use crate::Folder;
use crate::support::program::{assert_fails, command, json, stdout};

#[test]
fn every_shipped_policy_is_valid_and_built_in() {
    let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/policies")).unwrap();
    let mut count = 0;
    for path in files.map(|entry| entry.unwrap().path()) {
        assert_eq!(json(command("layergate check --json").arg(&path))["kind"], "policy");
        let from_file = layergate::Policy::from_toml(&std::fs::read_to_string(&path).unwrap());
        assert_eq!(
            from_file,
            layergate::Policy::built_in(path.file_stem().unwrap().to_str().unwrap())
        );
        count += 1;
    }
    assert_eq!(count, 5);
}

#[test]
fn check_tells_a_configuration_from_a_policy_and_follows_it_to_its_policy() {
    let utf16: Vec<u8> = "\u{feff}rate = '3 Mbit/s'\r\nmetrics = 9464\r\n"
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let folder = Folder::with(&[
        ("windows.toml", &utf16),
        ("typo.toml", b"\nrat = '3mbit'"),
        ("bare.toml", b"rate = 3000"),
        ("router.toml", b"policy = 'own.toml'"),
        ("own.toml", b"ageing = true\nordinary-shar = 0.2"),
    ]);
    assert!(
        stdout(&mut folder.layergate("check windows.toml")).contains("valid router configuration")
    );
    assert_fails(&mut folder.layergate("check typo.toml"), 2, &["typo.toml: line 2", "\"rate\""]);
    assert_fails(&mut folder.layergate("check bare.toml"), 2, &["line 1", "3000kbit"]);
    assert_fails(
        command("layergate check").arg(folder.path("router.toml")),
        2,
        &["own.toml: line 2", "\"ordinary-share\""],
    );
    assert_fails(&mut folder.layergate("check absent.toml"), 2, &["absent.toml"]);
}

#[test]
fn route_names_what_is_wrong_before_it_needs_any_privilege() {
    let route = |flags: &str| command(&format!("layergate route --inside absent0 {flags}"));
    assert_fails(
        &mut route("--outside absent1 --rate 3mbit"),
        1,
        &["no interface \"absent0\"", "lo"],
    );
    assert_fails(&mut route("--outside absent0 --rate 3mbit"), 2, &["two interfaces"]);
    assert_fails(&mut route("--outside absent1"), 2, &["--rate is missing"]);
    assert_fails(&mut route("--outside absent1 --rate 3mbps"), 2, &["3mbit"]);
    for workers in ["0", "65", "-1", "many"] {
        assert_fails(&mut route(&format!("--workers {workers}")), 2, &["from 1 to 64"]);
    }
    assert_fails(
        &mut route("--outside absent1 --rate 3mbit --policy wieghted"),
        2,
        &["nearest is \"weighted\""],
    );
}

#[test]
fn booleans_are_read_in_any_letter_case_and_what_only_looks_like_toml_is_named() {
    let dry_run = |folder: &Folder| folder.layergate("route --dry-run --rate 1mbit --config file");
    for (value, observes) in [("True", true), ("FALSE # no", false)] {
        let text = format!("wan = 'a = True'\nobserve = {value}");
        let said = stdout(&mut dry_run(&Folder::with(&[("file", text.as_bytes())])));
        assert!(said.contains("of a = True") && said.contains("observing") == observes, "{said}");
    }
    for (text, cause) in [
        ("wan =\u{a0}'eth0'", "U+00A0"),
        ("wan\u{a0}= 'eth0'", "U+00A0"),
        ("\u{a0}\u{a0}wan = 'eth0'", "U+00A0"),
        ("wan = 'eth0'\u{a0}", "U+00A0"),
        ("wan = “eth0”", "curly quote"),
        ("version = '1'", "expected a whole number"),
    ] {
        let folder = Folder::with(&[("file", text.as_bytes())]);
        assert_fails(&mut dry_run(&folder), 2, &["line 1", cause]);
    }
}

#[test]
fn a_file_that_a_router_cannot_start_with_fails_a_dry_run_and_check_says_what_it_lacks() {
    let folder = Folder::with(&[("route.toml", b"metrics = 9464")]);
    let dry_run = |flags| folder.layergate(&format!("route --dry-run --config route.toml {flags}"));
    assert_fails(&mut dry_run(""), 2, &["set wan and rate in route.toml"]);
    assert_fails(&mut dry_run("--outside a --rate 1mbit"), 2, &["set inside in route.toml"]);
    let said = stdout(&mut dry_run("--wan absent0 --rate 1mbit"));
    assert!(said.starts_with("would route out of absent0 at 1 Mbit/s"), "{said}");
    let checked = folder.layergate("check route.toml").output().unwrap();
    let notes = String::from_utf8_lossy(&checked.stderr);
    assert!(checked.status.success() && notes.contains("no wan") && notes.contains("no rate"));
}

#[test]
fn the_demo_in_virtual_time_shows_what_shedding_gains() {
    let result = json(&mut command("layergate demo --virtual --json"));
    let score = |policy: &str, key: &str| result["policies"][policy][key].as_f64().unwrap();
    assert!(score("default", "base_playable") == 1.0 && score("default", "link_useful") > 0.9);
    assert!(score("fifo", "base_playable") < 0.3 && score("diffserv", "base_playable") < 0.3);
}
