//! Parses a manifest's XML. Like the parsers in dash.js and Shaka Player, it lets a bare `&` and an
//! undeclared namespace prefix pass.

use roxmltree::{Document, Error, Node, ParsingOptions};

use crate::http_cache::playlist::manifest::Unreadable;

const MAX_XML_NODES: u32 = 400_000;
const MAX_UNDECLARED_PREFIXES: usize = 6;

/// Parses `text`, and calls `read` with its root element.
pub(super) fn with_root(text: &str, read: impl FnOnce(Node)) -> Result<(), Unreadable> {
    // One long entity that is used many times would take quadratic memory.
    if text.contains("<!ENTITY") {
        return Err(Unreadable::BadXml("it declares entities".to_owned()));
    }
    let mut text = escape_bare_ampersands(text.trim_end_matches('\0'));
    let mut declared = 0;
    loop {
        let options = ParsingOptions {
            allow_dtd: true,
            nodes_limit: MAX_XML_NODES,
            ..ParsingOptions::default()
        };
        let prefix = match Document::parse_with_options(&text, options) {
            Ok(document) => {
                read(document.root_element());
                return Ok(());
            }
            Err(Error::UnknownNamespace(prefix, _)) if declared < MAX_UNDECLARED_PREFIXES => prefix,
            Err(error) => {
                let cause = error.to_string().chars().take(200).collect();
                return Err(Unreadable::BadXml(cause));
            }
        };
        text = text.replacen("<MPD", &format!("<MPD xmlns:{prefix}=\"{prefix}\""), 1);
        declared += 1;
    }
}

fn escape_bare_ampersands(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    let mut rest = text;
    loop {
        let (markup, after) = rest.split_at(rest.find("<![CDATA[").unwrap_or(rest.len()));
        let mut pieces = markup.split('&');
        escaped += pieces.next().unwrap_or_default();
        for piece in pieces {
            let references = ["#", "amp;", "lt;", "gt;", "quot;", "apos;"];
            let is_reference = references.iter().any(|name| piece.starts_with(name));
            escaped += if is_reference { "&" } else { "&amp;" };
            escaped += piece;
        }
        let Some(end) = after.find("]]>") else {
            return escaped + after;
        };
        escaped += &after[..end];
        rest = &after[end..];
    }
}

/// The child elements with this name, in any namespace.
pub(super) fn children<'a>(
    node: Node<'a, 'a>,
    name: &'static str,
) -> impl Iterator<Item = Node<'a, 'a>> {
    node.children()
        .filter(move |child| child.tag_name().name() == name)
}

pub(super) fn child<'a>(node: Node<'a, 'a>, name: &'static str) -> Option<Node<'a, 'a>> {
    children(node, name).next()
}

/// The `xlink:href` of an element whose content is in another document (§5.5).
pub(super) fn remote_url<'a>(node: Node<'a, 'a>) -> Option<&'a str> {
    let mut attributes = node.attributes();
    Some(attributes.find(|it| it.name() == "href")?.value())
}
