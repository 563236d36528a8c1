"use strict";
// Fetches this page again and again, and changes only what differs, so that scrolling and zoom survive.
(() => {
  const live = document.getElementById("live");
  const offline = document.getElementById("offline");

  function patch(old, fresh) {
    if (old.nodeType !== Node.ELEMENT_NODE) {
      if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
      return;
    }
    if (old.matches(".chart")) return;
    for (const name of new Set([...old.getAttributeNames(), ...fresh.getAttributeNames()])) {
      const value = fresh.getAttribute(name);
      if (value === null) old.removeAttribute(name);
      else if (value !== old.getAttribute(name)) old.setAttribute(name, value);
    }
    const children = [...fresh.childNodes];
    children.forEach((child, index) => {
      const mine = old.childNodes[index];
      if (!mine) old.append(child);
      else if (mine.nodeName === child.nodeName) patch(mine, child);
      else mine.replaceWith(child);
    });
    while (old.childNodes.length > children.length) old.lastChild.remove();
  }

  async function refresh() {
    const answer = await fetch(location.href, { signal: AbortSignal.timeout(30_000) });
    if (answer.status === 401) return location.reload();
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    patch(live, page.getElementById("live"));
    return feira.draw(live);
  }

  async function loop() {
    if (!document.hidden) {
      offline.hidden = await refresh().then(() => true, () => false);
    }
    setTimeout(loop, 1000 * live.dataset.seconds);
  }
  setTimeout(loop, 1000 * live.dataset.seconds);
})();
