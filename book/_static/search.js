// An index entry's anchor holds no text, and Sphinx fails on a search result that has no summary.
addEventListener("DOMContentLoaded", () => {
  const textAt = Search.htmlToText;
  Search.htmlToText = (html, anchor) => textAt(html, anchor) || textAt(html);
});
