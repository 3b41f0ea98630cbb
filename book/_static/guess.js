// Turns the list in a "Take a guess" box into buttons, which open the answer below it.
for (const box of document.querySelectorAll(".qb-guess")) {
  const answer = box.nextElementSibling;
  const items = box.querySelectorAll(":scope > ul:last-of-type > li");
  const buttons = [...items].map((item) => {
    const button = document.createElement("button");
    button.setAttribute("aria-pressed", "false");
    button.append(...(item.querySelector("p") ?? item).childNodes);
    button.onclick = () => {
      for (const other of buttons) other.setAttribute("aria-pressed", String(other === button));
      answer.open = true;
    };
    item.replaceChildren(button);
    item.parentElement.classList.add("qb-choices");
    return button;
  });
}
