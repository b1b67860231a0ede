import ts from 'typescript';

/** A program with the settings of a strict Nest app. In it, 'nestjs-grant' is the built package. */
export function compile(files, options = {}) {
  return ts.createProgram(files, {
    target: ts.ScriptTarget.ES2025,
    module: ts.ModuleKind.NodeNext,
    types: ['node'],
    strict: true,
    isolatedModules: true,
    experimentalDecorators: true,
    emitDecoratorMetadata: true,
    skipLibCheck: true,
    noEmit: true,
    ...options,
  });
}

/** Prints the errors in these source files, and fails the process if there are any. */
export function failOn(program, sourceFiles, rename = (path) => path) {
  const errors = sourceFiles.flatMap((file) => [
    ...program.getSyntacticDiagnostics(file),
    ...program.getSemanticDiagnostics(file),
  ]);
  for (const { file, start, messageText } of errors) {
    const { line } = file.getLineAndCharacterOfPosition(start);
    const message = ts.flattenDiagnosticMessageText(messageText, '\n');
    console.error(`${rename(file.fileName)}:${line + 1}: ${message}`);
    process.exitCode = 1;
  }
}
