//! Getting into NATS, and being refused.

use std::fs;

use cool_jazz::Result;
use cool_jazz_remote::transport::Nats;
use cool_jazz_remote::{ErrorKind, Link};
use data_encoding::BASE64URL_NOPAD;
use nkeys::KeyPair;

use crate::identity::identity;
use crate::nats_server::{start_nats, start_nats_with};
use crate::support::*;

#[test]
#[ignore = "needs nats-server"]
fn the_credentials_and_the_size_limit_of_nats_are_respected() -> TestResult {
    in_real_time(async {
        let settings = tempfile::NamedTempFile::new()?;
        fs::write(&settings, "max_payload: 4096")?;
        let more = ["--auth", "sesame", "--config", settings.path().to_str().unwrap()];
        let (_nats, url) = start_nats("-1", &more)?;
        let server = serve(&current_runtime(), patient())?;
        let refused = server.listen(Nats::new(&url, "small")).await.err();
        assert_error(refused, ErrorKind::Connection, "authorization violation");

        let nats = || Nats::new(&url, "small").token("sesame");
        server.listen(nats()).await?;
        let link = Link::connect(&current_runtime(), nats(), patient()).await?;
        check_calls(&link.import("service").await?).await
    })
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_user_gets_in_with_the_roots_a_certificate_and_the_password() -> TestResult {
    in_real_time(async {
        let file = tempfile::NamedTempFile::new()?;
        fs::write(&file, identity()?)?;
        let pem = file.path().to_str().unwrap();
        let tls = ["--tlsverify", "--tlscert", pem, "--tlskey", pem, "--tlscacert", pem];
        let (_nats, url) =
            start_nats("-1", &[&tls[..], &["--user", "ali", "--pass", "sesame"]].concat())?;
        let server = serve(&current_runtime(), patient())?;
        let user = |password| Nats::new(&url, "safe").user("ali", password);
        let nats = |password| user(password).tls_roots(pem).tls_identity(pem, pem);
        for lacking in
            [nats("barley"), user("sesame").tls_roots(pem), user("sesame").tls_identity(pem, pem)]
        {
            assert_error(server.listen(lacking).await.err(), ErrorKind::Connection, "to NATS");
        }
        server.listen(nats("sesame")).await?;
        let link = Link::connect(&current_runtime(), nats("sesame"), patient()).await?;
        check_calls(&link.import("service").await?).await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn what_nats_refuses_is_an_error() -> TestResult {
    in_real_time(async {
        let (_nats, url) = start_nats_with(
            "-1",
            r#"authorization { users = [
                {user: deaf, password: x, permissions: {subscribe: {deny: "cooljazz.>"}}}
                {user: mute, password: x, permissions: {publish: {deny: "cooljazz.>"}}}
                {user: homeless, password: x, permissions: {subscribe: {deny: "_INBOX.>"}}}
            ] }"#,
        )?;
        let nats = |user| Nats::new(&url, "work").user(user, "x");
        let server = serve(&current_runtime(), patient())?;
        for (user, text) in [("deaf", "to \"cooljazz.1.work\""), ("homeless", "to \"_INBOX.")] {
            assert_error(server.listen(nats(user)).await.err(), ErrorKind::Connection, text);
        }
        server.listen(nats("mute")).await?;
        for user in ["mute", "homeless"] {
            let link = Link::connect(&current_runtime(), nats(user), patient()).await;
            assert_error(link.err(), ErrorKind::Connection, "Permissions Violation");
        }
        let link = Link::connect(&current_runtime(), nats("deaf"), patient()).await?;
        check_calls(&link.import("service").await?).await
    })
}

#[test]
#[ignore = "needs nats-server"]
fn the_credentials_in_a_url_are_used() -> TestResult {
    in_real_time(async {
        for (flags, login) in [
            (&["--user", "ali", "--pass", "open, s@same"][..], "//ali:open%2C%20s%40same@"),
            (&["--auth", "sesame"], "//sesame@"),
        ] {
            let (_nats, url) = start_nats("-1", flags)?;
            let server = serve(&current_runtime(), patient())?;
            let wrong = server.listen(Nats::new(url.replace("//", "//ali:barley@"), "cave")).await;
            assert!(!format!("{wrong:?}").contains("barley"));
            assert_error(wrong.err(), ErrorKind::Connection, "authorization violation");
            let nats = || Nats::new(url.replace("//", login), "cave");
            server.listen(nats()).await?;
            check_calls(
                &Link::connect(&current_runtime(), nats(), patient())
                    .await?
                    .import("service")
                    .await?,
            )
            .await?;
        }
        Ok(())
    })
}

/// A JWT in which `issuer` says `claims` of `subject`.
fn jwt(issuer: &KeyPair, subject: &KeyPair, claims: &str) -> Result<String> {
    let (from, of) = (issuer.public_key(), subject.public_key());
    let body = format!(r#"{{"iss": "{from}", "sub": "{of}", "nats": {{"version": 2, {claims}}}}}"#);
    let parts = [r#"{"typ": "JWT", "alg": "ed25519-nkey"}"#, &body];
    let signed = parts.map(|part| BASE64URL_NOPAD.encode(part.as_bytes())).join(".");
    Ok(format!("{signed}.{}", BASE64URL_NOPAD.encode(&issuer.sign(signed.as_bytes())?)))
}

/// The settings of a server with an operator and an account of its own, and a user's `.creds`.
fn operator_setup() -> Result<(String, String)> {
    let (operator, account, user) =
        (KeyPair::new_operator(), KeyPair::new_account(), KeyPair::new_user());
    let free = r#""subs": -1, "data": -1, "payload": -1"#;
    let settings = format!(
        "operator: {}\nresolver: MEMORY\nresolver_preload: {{ {}: {} }}",
        jwt(&operator, &operator, r#""type": "operator""#)?,
        account.public_key(),
        jwt(
            &operator,
            &account,
            &format!(r#""type": "account", "limits": {{"conn": -1, {free}}}"#)
        )?,
    );
    let block =
        |name, text| format!("-----BEGIN {name}-----\r\n{text}\r\n------END {name}------\r\n");
    let proof = jwt(&account, &user, &format!(r#""type": "user", {free}"#))?;
    let blocks = [block("NATS USER JWT", proof), block("USER NKEY SEED", user.seed()?)];
    Ok((settings, blocks.join("\n*** A warning ***\n\n")))
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_creds_file_logs_in_and_renewed_files_are_used_at_a_reconnect() -> TestResult {
    in_real_time(async {
        let folder = tempfile::tempdir()?;
        let [pem, creds, settings] = ["pem", "creds", "settings"].map(|it| folder.path().join(it));
        let renew_and_start = |port| {
            let (operator_setup, user) = operator_setup()?;
            fs::write(&pem, identity()?)?;
            fs::write(&creds, user)?;
            let files = format!("cert_file: {pem:?}, key_file: {pem:?}, ca_file: {pem:?}");
            fs::write(&settings, format!("{operator_setup}\ntls {{ {files}, verify: true }}"))?;
            start_nats(port, &["--config", settings.to_str().unwrap()])
        };
        let (first, url) = renew_and_start("-1")?;
        let nats = || Nats::new(&url, "safe").tls_roots(&pem).tls_identity(&pem, &pem);
        let server = serve(&current_runtime(), patient())?;
        for (lacking, text) in [
            (nats(), "authorization violation"),
            (nats().credentials(&settings), "does not hold a JWT and a seed"),
            (nats().credentials(folder.path().join("missing")), "missing"),
        ] {
            assert_error(server.listen(lacking).await.err(), ErrorKind::Connection, text);
        }
        server.listen(nats().credentials(&creds)).await?;
        let link = Link::connect(&current_runtime(), nats().credentials(&creds), patient()).await?;
        let service = link.import("service").await?;
        check_calls(&service).await?;

        drop(first);
        until(|| link.peers() == 0).await;
        let _second = renew_and_start(url.rsplit_once(':').unwrap().1)?;
        link.ready().await;
        check_calls(&service).await
    })
}

#[test]
#[ignore = "needs nats-server and openssl"]
fn a_server_is_trusted_only_with_its_roots_and_under_its_name() -> TestResult {
    in_real_time(async {
        let [own, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        fs::write(&own, identity()?)?;
        fs::write(&other, identity()?)?;
        let pem = own.path().to_str().unwrap();
        let (_nats, url) = start_nats("-1", &["--tls", "--tlscert", pem, "--tlskey", pem])?;
        let (_plain, plain) = start_nats("-1", &[])?;
        let server = serve(&current_runtime(), patient())?;
        for (nats, text) in [
            (Nats::new(&url, "x"), "TLS|certificate|anchors"),
            (Nats::new(&url, "x").tls_roots(other.path()), "invalid peer certificate"),
            (Nats::new(url.replace("127.0.0.1", "localhost"), "x").tls_roots(pem), "not valid for"),
            (Nats::new(&plain, "x").tls_roots(pem), "does not offer it"),
            (Nats::new(plain.replace("nats:", "tls:"), "x"), "does not offer it"),
        ] {
            let error = server.listen(nats).await.unwrap_err().to_string();
            assert!(text.split('|').any(|text| error.contains(text)), "{error}");
        }
        server.listen(Nats::new(&url, "x").tls_roots(pem)).await?;
        Ok(())
    })
}

#[test]
#[ignore = "needs nats-server"]
fn a_subscription_that_is_refused_later_is_the_last_error() -> TestResult {
    in_real_time(async {
        let user =
            |more| format!("authorization {{ users = [{{user: ali, password: x, {more}}}] }}");
        let (first, url) = start_nats_with("-1", &user(""))?;
        let server = serve(&current_runtime(), patient())?;
        server.listen(Nats::new(&url, "work").user("ali", "x")).await?;
        drop(first);
        let deaf = user(r#"permissions: {subscribe: {deny: "cooljazz.>"}}"#);
        let _second = start_nats_with(url.rsplit_once(':').unwrap().1, &deaf)?;
        until(|| server.last_error().is_some()).await;
        assert_error(server.last_error(), ErrorKind::Connection, "Permissions Violation");
        Ok(())
    })
}
