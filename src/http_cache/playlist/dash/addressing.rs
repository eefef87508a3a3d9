//! `SegmentBase`, `SegmentList` and `SegmentTemplate` (§5.3.9). A level inherits each attribute and
//! child that it does not give itself.

use std::rc::Rc;

use roxmltree::Node;

use super::timeline::{Entry, entries};
use super::values::number;
use super::xml::{child, children, remote_url};

/// The way in which a representation names its segments.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Scheme {
    #[default]
    SingleFile,
    List,
    Template,
}

/// The two ways to name an initialisation segment.
#[derive(Clone, Copy)]
pub(super) enum Initialization<'a> {
    Template(&'a str),
    Element(Node<'a, 'a>),
}

/// The segment information that holds at one level. Long lists are read once and shared, since a
/// thousand representations may inherit them.
#[derive(Clone, Default)]
pub(super) struct Addressing<'a> {
    pub(super) scheme: Scheme,
    pub(super) initialization: Option<Initialization<'a>>,
    pub(super) representation_index: Option<Node<'a, 'a>>,
    pub(super) timeline: Option<Rc<[Option<Entry>]>>,
    pub(super) segment_urls: Rc<[Node<'a, 'a>]>,
    /// The URL of a list that is in another document.
    pub(super) remote_list: Option<&'a str>,
    /// From the highest level down.
    elements: Vec<Node<'a, 'a>>,
}

impl<'a> Addressing<'a> {
    /// The information of `level`, which is directly below this one.
    pub(super) fn below(&self, level: Node<'a, 'a>) -> Self {
        let mut merged = self.clone();
        if let Some(base) = child(level, "SegmentBase") {
            if base.has_attribute("indexRange") {
                merged.scheme = Scheme::SingleFile;
            }
            merged.merge(base);
        }
        if let Some(list) = child(level, "SegmentList") {
            merged.scheme = Scheme::List;
            merged.remote_list = remote_url(list);
            if child(list, "SegmentURL").is_some() {
                merged.segment_urls = children(list, "SegmentURL").collect();
            }
            merged.merge(list);
        }
        if let Some(template) = child(level, "SegmentTemplate") {
            merged.scheme = Scheme::Template;
            merged.merge(template);
        }
        merged
    }

    fn merge(&mut self, element: Node<'a, 'a>) {
        self.elements.push(element);
        if let Some(template) = element.attribute("initialization") {
            self.initialization = Some(Initialization::Template(template));
        } else if let Some(initialization) = child(element, "Initialization") {
            self.initialization = Some(Initialization::Element(initialization));
        }
        if let Some(index) = child(element, "RepresentationIndex") {
            self.representation_index = Some(index);
        }
        if let Some(timeline) = child(element, "SegmentTimeline") {
            self.timeline = Some(entries(timeline));
        }
    }

    /// The size of the timeline and the segment list.
    pub(super) fn list_bytes(&self) -> usize {
        size_of_val(&*self.segment_urls) + self.timeline.as_deref().map_or(0, size_of_val)
    }

    pub(super) fn attribute(&self, name: &str) -> Option<&'a str> {
        let mut nearest_first = self.elements.iter().rev();
        nearest_first.find_map(|element| element.attribute(name))
    }

    pub(super) fn number(&self, name: &str) -> Option<u64> {
        number(self.attribute(name)?)
    }
}
