import 'reflect-metadata';
import { Column, Entity, PrimaryGeneratedColumn } from 'typeorm';

/** An entity class without decorator syntax. A column is given by its type, or by its decorator. */
export function defineEntity(name, columns, decorators = []) {
  const type = { [name]: class {} }[name];
  PrimaryGeneratedColumn()(type.prototype, 'id');
  for (const [property, column] of Object.entries(columns)) {
    (typeof column === 'string' ? Column(column) : column)(type.prototype, property);
  }
  for (const decorate of [Entity(), ...decorators]) decorate(type);
  return type;
}

export function range(length, make = (index) => index) {
  return Array.from({ length }, (_item, index) => make(index));
}

/** Text columns named `f0`, `f1`, … */
export function textColumns(count) {
  return Object.fromEntries(range(count, (index) => [`f${index}`, 'text']));
}

export function instance(type, values) {
  return Object.assign(new type(), values);
}
