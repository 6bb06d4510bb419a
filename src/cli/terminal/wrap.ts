// Fits prose to the terminal. What goes to a pipe or a file stays on one line, for grep.

/** The terminal's width, or Infinity if `stream` is none. */
export function widthOf(stream: NodeJS.WriteStream = process.stdout): number {
  return (stream.isTTY && stream.columns) || Infinity;
}

/** Breaks between words only. `label` starts the first line, and the others are indented as far. */
export function wrap(label: string, text: string, width: number): string[] {
  if (label.length + text.length <= width) return [label + text];
  const lines = [''];
  for (const word of text.split(' ')) {
    const line = lines[lines.length - 1];
    if (line !== '' && label.length + line.length + 1 + word.length > width) lines.push(word);
    else lines[lines.length - 1] = line === '' ? word : `${line} ${word}`;
  }
  return lines.map((line, index) => (index === 0 ? label : ' '.repeat(label.length)) + line);
}
