//! Public videos, fetched from a real nginx.

use std::collections::HashSet;
use std::net::{TcpListener, TcpStream};
use std::path::Path;

use crate::support::corpus::{data, pictures};
use crate::support::program::{Running, command, stdout, wait_for};
use crate::support::proxy::Proxy;
use crate::support::viewer::{watch, whole_units};

/// Serves `root` on loopback, as one process that keeps all its files in `folder`. Gives its port.
fn nginx(folder: &Path, root: &Path, listen: &str, more: &str) -> (Running, u16) {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|own| format!("{own}_temp_path tmp;"));
    let server = format!("server {{ listen {address} {listen}; root {}; {more} }}", root.display());
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ log_format own '$connection $status'; \
         access_log log own; {} {server} }}",
        temporary.concat()
    );
    std::fs::write(folder.join("nginx.conf"), config).unwrap();
    let process = Running::start(&mut command(&format!(
        "nginx -e stderr -p {0} -c {0}/nginx.conf",
        folder.display()
    )));
    wait_for("nginx", 10, || TcpStream::connect(address).ok());
    (process, address.port())
}

fn fetch(source: &str, keys: &str) -> Proxy {
    Proxy::start(&format!("http-listen = 0\n[[stream]]\nname = 's'\nsource = '{source}'\n{keys}"))
}

/// Checks that FFmpeg decodes only pictures of `original`, and gives how many different ones.
fn exact_pictures(units: &[&[u8]], original: &[u8]) -> usize {
    let decode = |bytes: &[u8]| {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, bytes).unwrap();
        HashSet::<String>::from_iter(pictures(file.path()))
    };
    // It ends before a key picture, so that no picture lacks one that it refers to.
    let end = units.iter().rposition(|unit| unit[4] & 0x1f == 5).unwrap() - 1;
    let end = units[..end].iter().rposition(|unit| unit[4] & 0x1f == 20).unwrap();
    let seen = decode(&units[..=end].concat());
    assert!(seen.is_subset(&decode(original)));
    seen.len()
}

#[test]
#[ignore = "needs nginx, FFmpeg and LAYERGATE_DATA"]
fn dash_svc_is_merged_in_decoding_order_though_some_of_its_files_are_missing() {
    let folder = tempfile::tempdir().unwrap();
    let (_nginx, port) = nginx(folder.path(), &data("svc/dash"), "", "");
    let mut proxy = fetch(&format!("http://127.0.0.1:{port}/video.264.mpd"), "");
    let bytes = watch(proxy.url(), 2_600_000);
    let layer = |level: u32| -> Vec<u8> {
        (0..3)
            .flat_map(|nth| {
                std::fs::read(data(&format!("svc/dash/video.264.seg{nth}-L{level}.svc"))).unwrap()
            })
            .collect()
    };
    let (files, units) =
        ([0, 16, 32].map(|level| [layer(level), vec![0, 0, 0, 1]].concat()), whole_units(&bytes));
    let slices = files.each_ref().map(|file| {
        Vec::from_iter(
            whole_units(file).into_iter().filter(|unit| matches!(unit[4] & 0x1f, 1 | 5 | 20)),
        )
    });
    let expected: Vec<&[u8]> =
        (0..150).flat_map(|picture| slices.iter().map(move |own| own[picture])).collect();
    let seen =
        Vec::from_iter(units.iter().copied().filter(|unit| matches!(unit[4] & 0x1f, 1 | 5 | 20)));
    let first = expected.iter().position(|unit| *unit == seen[0]).unwrap();
    assert!(
        seen.len() > 450 && seen.iter().eq(expected.iter().cycle().skip(first).take(seen.len()))
    );
    assert!(exact_pictures(&units, &layer(0)) >= 100);
    assert!(proxy.process.line_after("warning:").contains("video.264.init.svc: it answered 404"));
}

#[test]
#[ignore = "needs nginx, OpenSSL, FFmpeg and LAYERGATE_DATA"]
fn a_packed_video_comes_over_tls_with_a_login_on_persistent_connections() {
    let (folder, video) = (tempfile::tempdir().unwrap(), data("svc/ICE52.264"));
    let (run, here) = (|line: &str| stdout(command(line).current_dir(&folder)), folder.path());
    run(&format!("layergate swarm pack {} --piece 1s --output site", video.display()));
    let make = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -days 2";
    run(&format!("{make} -subj /CN=authority -keyout ca.key -out ca.pem"));
    run(&format!(
        "{make} -subj /CN=server -keyout own.key -out own.pem -CA ca.pem -CAkey ca.key \
         -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE"
    ));
    std::fs::write(here.join("users"), "ann:{PLAIN}secret\n").unwrap();
    let more = "ssl_certificate own.pem; ssl_certificate_key own.key; auth_basic films; auth_basic_user_file users;";
    let (_nginx, port) = nginx(here, &here.join("site"), "ssl", more);
    let (source, trust) = (
        format!("https://ann:secret@127.0.0.1:{port}/manifest.toml"),
        format!("ca-file = '{}/ca.pem'", here.display()),
    );

    assert!(fetch(&source, "").process.line_after("warning:").contains("give ca-file"));
    let by_name =
        fetch(&source.replace("127.0.0.1", "localhost"), &trust).process.line_after("warning:");
    assert!(by_name.contains("not valid for name"), "{by_name}");
    let proxy = fetch(&source, &trust);
    let (bytes, original) = (watch(proxy.url(), 800_000), std::fs::read(video).unwrap());
    assert!(exact_pictures(&whole_units(&bytes), &original) >= 96);
    let log = std::fs::read_to_string(here.join("log")).unwrap();
    let connections: Vec<&str> = log.lines().filter_map(|line| line.strip_suffix(" 206")).collect();
    assert!(
        connections.len() > 100 && HashSet::<&&str>::from_iter(&connections).len() == 5,
        "{log}"
    );
}
