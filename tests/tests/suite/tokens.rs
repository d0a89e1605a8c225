//! Who may use bmsc's API.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use end_to_end::{Api, Bmsc, json};

fn with_token(bmsc: &Bmsc, token: Option<&str>) -> Api {
    Api { token: token.map(str::to_owned), ..bmsc.api.clone() }
}

#[test]
fn read_only_token_reads_but_neither_changes_nor_exports() {
    let bmsc = Bmsc::start(json!({"http": {"read_token": "reader"}}));
    let (reader, nobody) = (with_token(&bmsc, Some("reader")), with_token(&bmsc, None));
    assert_eq!(reader.get("/v1/server")["access"], "read");
    let description = nobody.get("/openapi.json");
    let paths = description["paths"].as_object().unwrap().iter();
    let mut changes = 0;
    for (path, operations) in paths.filter(|(path, _)| path.starts_with("/v1/")) {
        for method in operations.as_object().unwrap().keys().map(|name| name.to_uppercase()) {
            let path = path.replace(['{', '}'], "");
            assert_eq!(nobody.request(&method, &path, b"").status, 401, "{method} {path}");
            if method != "GET" || path == "/v1/export" {
                assert_eq!(reader.request(&method, &path, b"").status, 403, "{method} {path}");
                changes += 1;
            }
        }
    }
    assert!(changes >= 13, "{changes}");
}

#[test]
fn wrong_tokens_are_slowed_down_and_the_right_one_still_works() {
    let bmsc = Bmsc::start(json!({}));
    let guess = || with_token(&bmsc, Some("guess")).request("GET", "/v1/users", b"");
    assert!((0..10).all(|_| guess().status == 401));
    let refusal = guess();
    assert!(refusal.status == 429 && refusal.head.contains("retry-after: "), "{refusal:?}");
    assert_eq!(bmsc.api.get("/v1/server")["access"], "admin");
}

#[test]
fn open_server_with_no_token_wants_none() {
    let bmsc = Bmsc::start(json!({"http": {"token": null}}));
    assert_eq!(with_token(&bmsc, None).send("PUT", "/v1/users/zoe", json!({})).status, 201);
}

#[test]
fn secure_server_generates_private_tokens_that_outlast_a_restart() {
    let mut bmsc = Bmsc::start(json!({"security": "secure", "http": {"token": null}}));
    let tokens = ["admin", "read"].map(|access| {
        let path = bmsc.file().with_file_name(format!("data/{access}.token"));
        assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o600);
        (access, fs::read_to_string(path).unwrap())
    });
    bmsc.restart();
    assert_eq!(with_token(&bmsc, None).request("GET", "/v1/users", b"").status, 401);
    for (access, token) in tokens {
        assert_eq!(with_token(&bmsc, Some(token.trim())).get("/v1/server")["access"], access);
    }
}

#[test]
fn with_no_token_a_page_under_another_name_is_refused_and_a_script_is_not() {
    let bmsc = Bmsc::start(json!({"http": {"token": null}}));
    let status = |host: &str, header: &str| {
        let mut stream = TcpStream::connect(bmsc.api.address).unwrap();
        write!(stream, "GET /v1/users HTTP/1.0\r\nHost: {host}\r\n{header}\r\n\r\n").unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        answer[9..12].to_owned()
    };
    for (host, expected) in [("bmsc.test:80", "403"), ("localhost:80", "200"), ("[::1]", "200")] {
        for header in [
            &format!("Origin: http://{host}"),
            "Sec-Fetch-Site: same-origin",
            "User-Agent: Mozilla/5.0 (X11) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/140.0",
        ] {
            assert_eq!(status(host, header), expected, "{host}, {header}");
        }
    }
    for script in ["User-Agent: curl/8.14", "User-Agent: Mozilla/5.0 (Linux) PowerShell/7.5"] {
        assert_eq!(status("bmsc.test:80", script), "200", "{script}");
    }
}
