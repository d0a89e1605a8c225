//! Usage records as CSV (RFC 4180), safe to open in a spreadsheet.

use super::Record;

const HEADER: &str = "id,user,group,session,start,end,reason,switches,\
    unicast_ms,unicast_packets,unicast_bytes,mbms_ms,mbms_packets,mbms_bytes";

/// A cluster has two more columns.
pub(crate) fn header(in_a_cluster: bool) -> String {
    format!("{HEADER}{}\r\n", if in_a_cluster { ",node,continues" } else { "" })
}

pub(crate) fn row(record: &Record, in_a_cluster: bool) -> String {
    let Record { id, start, switches, .. } = record;
    let [user, group, session] =
        [record.user.as_str(), record.group.as_str(), &record.session].map(text);
    let end = record.end.map(String::from).unwrap_or_default();
    let reason = serde_json::json!(record.reason);
    let reason = reason.as_str().unwrap_or_default();
    let [unicast, mbms] = [record.unicast, record.mbms]
        .map(|used| format!("{},{},{}", used.duration_ms, used.packets, used.bytes));
    let cell = |name: &Option<String>| format!(",{}", text(name.as_deref().unwrap_or_default()));
    let cluster =
        if in_a_cluster { cell(&record.node) + &cell(&record.continues) } else { String::new() };
    format!(
        "{id},{user},{group},{session},{start},{end},{reason},{switches},{unicast},{mbms}{cluster}\r\n"
    )
}

fn text(text: &str) -> String {
    let guard = if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    if text.contains([',', ';', '"', '\t', '\r', '\n']) {
        format!("\"{guard}{}\"", text.replace('"', "\"\""))
    } else {
        format!("{guard}{text}")
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn text_stays_in_its_cell_and_is_never_a_formula() {
        assert_eq!(super::text("alice"), "alice");
        assert_eq!(super::text("+4412"), "'+4412");
        assert_eq!(super::text("=A(\"b\",1)"), "\"'=A(\"\"b\"\",1)\"");
        assert_eq!(super::text("\t@a\r\nb"), "\"'\t@a\r\nb\"");
    }
}
