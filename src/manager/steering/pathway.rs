//! Finds the node that a player is using, from its request for a steering manifest.

/// The node in a `_HLS_pathway` or `_DASH_pathway` value that the player is using now.
///
/// An HLS player sends one pathway, with or without quotes. dash.js sends a quoted list: the service
/// locations of its segments since the last request, in the order of their first use, and then those
/// of its MPD in the same way. So the last node is the newest, and a name that is repeated belongs to
/// the MPD's part.
pub fn current_node(pathways: &str, is_node: impl Fn(&str) -> bool) -> Option<&str> {
    let mut nodes = Vec::new();
    for pathway in pathways.split(',') {
        let name = pathway.trim_matches(['"', ' ']);
        if nodes.contains(&name) {
            break;
        }
        if is_node(name) {
            nodes.push(name);
        }
    }
    nodes.pop()
}

#[test]
fn the_current_node_is_the_last_that_served_segments() {
    let is_node = |name: &str| ["a", "b", "c"].contains(&name);
    for (pathways, expected) in [
        ("a", Some("a")),
        (r#""a""#, Some("a")),
        (r#""a,b""#, Some("b")),
        (r#""c,b,a""#, Some("a")),
        (r#""a", "b""#, Some("b")),
        (r#""a,b,mpd-host""#, Some("b")),
        (r#""a,b,a""#, Some("b")),
        (r#""origin""#, None),
        (r#""""#, None),
    ] {
        assert_eq!(current_node(pathways, is_node), expected, "{pathways}");
    }
}
